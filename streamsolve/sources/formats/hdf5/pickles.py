"""Texts and numbers picked out of a pickle's opcodes. The pickle is never run."""

import pickletools
from collections.abc import Iterator
from typing import Any

_LITERALS = ("UNICODE", "STRING", "INT", "LONG", "FLOAT")
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False}
_FRAMING = {"FRAME", "MARK", "APPEND", "APPENDS"}


def literals(pickled: bytes) -> list[str]:
    operations = pickletools.genops(bytes(pickled))
    return [str(value) for code, value, _ in operations if _is_literal(code.name)]


def array_entries(pickled: bytes) -> Iterator[Any]:
    """Of a NumPy array of objects, row by row. A `ValueError` at one that is no plain value."""
    memo: list[Any] = []
    in_list, last = False, None
    for code, value, _ in pickletools.genops(pickled):
        name = code.name
        if name == "MEMOIZE":
            memo.append(last)
        elif name in ("BINGET", "LONG_BINGET"):
            last = memo[value or 0]
        elif _is_literal(name) or name in _CONSTANTS:
            last = _CONSTANTS.get(name, value)
        elif name == "EMPTY_LIST" and not in_list:
            in_list = True
            continue
        elif name == "TUPLE" and in_list:
            return
        elif in_list and name not in _FRAMING:
            break
        if in_list and name != "MEMOIZE" and name not in _FRAMING:
            yield last
    raise ValueError("it holds Python objects, which only unpickling could read")


def structure(pickled: bytes) -> Any:
    """Of protocol 0. A call becomes a pair of the function's name and its arguments."""
    stack, marks, memo = list[Any](), list[int](), dict[Any, Any]()
    for code, value, _ in pickletools.genops(bytes(pickled)):
        name = code.name
        if name == "MARK":
            marks.append(len(stack))
        elif name in ("DICT", "LIST", "TUPLE"):
            start = marks.pop()
            stack[start:] = [{} if name == "DICT" else stack[start:]]
        elif name == "SETITEM":
            entry, key = stack.pop(), stack.pop()
            stack[-1][key] = entry
        elif name == "APPEND":
            stack[-2].append(stack.pop())
        elif name in ("REDUCE", "BUILD"):
            stack[-2:] = [tuple(stack[-2:])]
        elif name == "PUT":
            memo[value] = stack[-1]
        elif name != "STOP":
            stack.append(memo[value] if name == "GET" else value)
    return stack[-1]


def _is_literal(opcode: str) -> bool:
    return any(kind in opcode for kind in _LITERALS)
