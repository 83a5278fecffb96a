"""The file that holds a checkpoint or a saved online solver: a tree of arrays and numbers.

    magic (16 bytes) | header length (8, little-endian) | JSON header | arrays | SHA-256 of the rest

The header names the file's kind and format version, holds the tree, and describes each array.
Nothing in it is ever executed.
"""

import hashlib
import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError, explained
from streamsolve._files import atomic_write
from streamsolve._state import Tree

Migration: TypeAlias = Callable[[Tree], Tree]
"""It sees plain trees only, never a class, so it stays true however the code changes."""

MAGIC = b"\x89streamsolve\r\n\x1a\n"
_LENGTH_BYTES = 8
_DIGEST_BYTES = 32
_ARRAY = "$array"


@dataclass(frozen=True)
class StoredFormat:
    """One kind of file. It is written in its newest version, and read in any."""

    kind: str
    migrations: tuple[Migration, ...] = ()
    """From version 1's tree to version 2's, from that to version 3's, and so on."""

    @property
    def version(self) -> int:
        return len(self.migrations) + 1

    def save(self, path: Path, tree: Tree, private: bool = False) -> None:
        with atomic_write(path, private) as file:
            file.writelines(_encode(self.kind, self.version, tree))

    def to_bytes(self, tree: Tree) -> bytes:
        return b"".join(_encode(self.kind, self.version, tree))

    def load(self, path: Path) -> Tree:
        with explained(f"Cannot read the {self.kind} {path}"), path.open("rb") as file:
            # Looked at first, so that a huge foreign file is never read whole.
            head = file.read(len(MAGIC))
            data = head + file.read() if head == MAGIC else head
        return self.from_bytes(data, str(path))

    def from_bytes(self, data: bytes, label: str) -> Tree:
        version, tree = _decode(data, self.kind, label)
        refuse_newer(label, version, self.version)
        with explained(f"The {self.kind} {label} is damaged"):
            for migrate in self.migrations[version - 1 :]:
                tree = migrate(tree)
        return tree


def refuse_newer(label: str, version: int, newest: int) -> None:
    if version > newest:
        raise StreamsolveError(
            f"{label} was written by a newer release: it has format version {version}, and this "
            f"streamsolve reads up to {newest}. Upgrade streamsolve."
        )


def is_container(path: Path) -> bool:
    if not path.is_file():
        return False
    with explained(f"Cannot open {path}"), path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def _encode(kind: str, version: int, tree: Tree) -> Iterator[bytes | memoryview]:
    arrays: list[Array] = []
    header = json.dumps({"kind": kind, "version": version, "tree": _detach(tree, arrays)}).encode()
    digest = hashlib.sha256()
    pieces: list[bytes | memoryview] = [
        MAGIC,
        len(header).to_bytes(_LENGTH_BYTES, "little"),
        header,
    ]
    for piece in pieces + [array.ravel(order="A").view(np.uint8).data for array in arrays]:
        digest.update(piece)
        yield piece
    yield digest.digest()


def _decode(data: bytes, kind: str, label: str) -> tuple[int, Tree]:
    if not data.startswith(MAGIC):
        fault = "is empty" if not data else "was not written by streamsolve"
        raise StreamsolveError(f"{label} is not a {kind}: it {fault}. Name another file.")
    body = memoryview(data)[len(MAGIC) : -_DIGEST_BYTES]
    if hashlib.sha256(memoryview(data)[:-_DIGEST_BYTES]).digest() != data[-_DIGEST_BYTES:]:
        raise StreamsolveError(
            f"The {kind} {label} is damaged: its checksum is wrong. "
            "Restore a copy, or remove it to start again."
        )
    with explained(f"The {kind} {label} is damaged"):
        end = _LENGTH_BYTES + int.from_bytes(body[:_LENGTH_BYTES], "little")
        header = json.loads(bytes(body[_LENGTH_BYTES:end]))
        if header["kind"] != kind:
            raise StreamsolveError(f"{label} is not a {kind}: it holds a {header['kind']}.")
        return header["version"], _attach(header["tree"], body[end:])


def _detach(node: Tree, arrays: list[Array]) -> Any:
    if isinstance(node, np.ndarray):
        # The memory order is kept because it can change the last bits of a product.
        order = "F" if node.flags.fnc else "C"
        offset = sum(array.nbytes for array in arrays)
        arrays.append(np.asfortranarray(node) if order == "F" else np.ascontiguousarray(node))
        return {_ARRAY: offset, "dtype": node.dtype.str, "shape": node.shape, "order": order}
    if isinstance(node, dict):
        return {key: _detach(item, arrays) for key, item in node.items()}
    if isinstance(node, list | tuple):
        return [_detach(item, arrays) for item in node]
    return node


def _attach(node: Any, raw: memoryview) -> Tree:
    if isinstance(node, dict) and _ARRAY in node:
        flat = np.frombuffer(raw, np.dtype(node["dtype"]), math.prod(node["shape"]), node[_ARRAY])
        return flat.copy().reshape(node["shape"], order=node["order"])
    if isinstance(node, dict):
        return {key: _attach(item, raw) for key, item in node.items()}
    if isinstance(node, list):
        return [_attach(item, raw) for item in node]
    return node
