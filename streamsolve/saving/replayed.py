"""For migrations: the state of a stepper that runs on the replay core, with nothing logged yet."""

from dataclasses import dataclass

from streamsolve._state import Tree


def unstarted(start: Tree, kept: dict[str, Tree]) -> Tree:
    """The algorithm begins with `start` as its x0, and finds the plain trees `kept` by name."""
    kept = {name: plain(tree) for name, tree in kept.items()}
    return {"x": start, "start": start, "kept": kept, "log": plain([])}


def each_rhs(saved: Tree) -> list[Tree]:
    """Up to version 2, the state of a single right-hand side was not in a list."""
    return saved if isinstance(saved, list) else [saved]


@dataclass(frozen=True)
class _Record:
    kind: str
    content: Tree


def record(kind: str, value: Tree = None, /, **fields: Tree) -> Tree:
    """Stands for an enum's `value`, or a dataclass. `kind` is "module:Class" within `steppers`."""
    return _Record(kind, fields if value is None else value)


def plain(tree: Tree) -> Tree:
    """As the replay core saves it."""
    if isinstance(tree, _Record):
        content = tree.content
        if isinstance(content, dict):
            content = {name: plain(item) for name, item in content.items()}
        return {"kind": tree.kind, "of": content}
    if isinstance(tree, dict):
        return {"kind": "dict", "of": [[key, plain(item)] for key, item in tree.items()]}
    if isinstance(tree, list | tuple):
        return {"kind": type(tree).__name__, "of": [*map(plain, tree)]}
    return tree
