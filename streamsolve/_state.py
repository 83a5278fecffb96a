"""Dataclasses of arrays and numbers, to and from the plain trees that are saved.

A dataclass's field names are its tree's keys. A field may be added with a default; any other change
needs a migration in `saving`.
"""

import dataclasses
import enum
import types
import typing
from typing import Any, TypeAlias, TypeVar

import numpy as np

Tree: TypeAlias = Any
"""Nested dicts and lists of arrays, numbers, text and None."""

T = TypeVar("T")


def to_tree(value: Any) -> Tree:
    """Arrays are shared with `value`, not copied."""
    if dataclasses.is_dataclass(value):
        return {f.name: to_tree(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, list | tuple):
        return [to_tree(item) for item in value]
    if isinstance(value, enum.Enum):
        return value.value
    return value.item() if isinstance(value, np.generic) else value


def from_tree(kind: type[T], tree: Tree) -> T:
    """Rebuild a dataclass by its annotations. The only union allowed is `X | None`."""
    return typing.cast(T, _rebuild(kind, tree))


def _rebuild(kind: Any, tree: Tree) -> Any:
    if tree is None:
        return None
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return _rebuild(next(item for item in arguments if item is not type(None)), tree)
    if origin in (list, tuple):
        return origin(_rebuild(arguments[0], item) for item in tree)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return kind(**{name: _rebuild(hints[name], item) for name, item in tree.items()})
    if isinstance(kind, type) and issubclass(kind, enum.Enum):
        return kind(tree)
    return tree
