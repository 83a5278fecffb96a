"""What a run has been told so far, and its plain tree for a checkpoint."""

import dataclasses
import enum
import zlib
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import numpy as np

from streamsolve._state import Tree

_HOME = "streamsolve.steppers."
_SEQUENCES = {"list": list, "tuple": tuple}
_PLAIN = (int, float, complex, str, np.generic)
_DIGESTED_ENTRIES = 4096
"""Of each array. A question that is new in a few entries only is new in some number besides."""


@dataclass
class Entry:
    label: str
    """What was asked. A replay that asks anything else here has taken another branch."""
    value: Any = None
    rows: int = 0
    """Read for it so far."""
    done: bool = False


@dataclass
class Log:
    entries: list[Entry] = field(default_factory=list)
    kept: dict[str, Any] = field(default_factory=dict)


def to_plain(value: Any) -> Tree:
    """For numbers, text, arrays, the usual containers, and the steppers' dataclasses and enums."""
    if isinstance(value, enum.Enum):
        return {"kind": _name_of(type(value)), "of": value.value}
    if dataclasses.is_dataclass(value):
        fields = {f.name: to_plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"kind": _name_of(type(value)), "of": fields}
    if isinstance(value, dict):
        return {"kind": "dict", "of": [[key, to_plain(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        kind = "list" if isinstance(value, list) else "tuple"
        return {"kind": kind, "of": [to_plain(item) for item in value]}
    if isinstance(value, np.generic | complex):
        # The type is kept, since a Python float divides and promotes in other ways.
        return {"kind": "scalar", "of": np.array([value])}
    return value


def from_plain(tree: Tree) -> Any:
    if not isinstance(tree, dict):
        return tree
    kind, content = tree["kind"], tree["of"]
    if kind == "scalar":
        return content[0]
    if kind == "dict":
        return {key: from_plain(item) for key, item in content}
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](map(from_plain, content))
    record = _named(kind)
    if issubclass(record, enum.Enum):
        return record(content)
    return record(**{name: from_plain(item) for name, item in content.items()})


def digest(value: Any, running: int = 0) -> int:
    """A checksum of a question. Of a function or another opaque object, only the type counts."""
    if isinstance(value, _PLAIN):
        return zlib.crc32(str(value).encode(), running)
    if isinstance(value, np.ndarray):
        stride = value.size // _DIGESTED_ENTRIES | 1
        return zlib.crc32((value if stride == 1 else value.flat[::stride]).tobytes(), running)
    if isinstance(value, dict):
        items: Any = value.items()
    elif isinstance(value, list | tuple):
        items = value
    else:
        running = zlib.crc32(type(value).__name__.encode(), running)
        items = [getattr(value, name) for name in getattr(value, "__dataclass_fields__", ())]
    for item in items:
        running = digest(item, running)
    return running


def _name_of(record: type) -> str:
    return f"{record.__module__.removeprefix(_HOME)}:{record.__name__}"


def _named(name: str) -> Any:
    """A file can name no class but a record of the steppers' own."""
    module, _, attribute = name.partition(":")
    record: Any = getattr(import_module(_HOME + module), attribute)
    is_record = dataclasses.is_dataclass(record) or isinstance(record, enum.EnumType)
    if not (is_record and record.__module__.startswith(_HOME)):
        raise TypeError(f"{name} is not a record")
    return record
