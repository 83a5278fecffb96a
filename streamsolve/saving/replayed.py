"""For migrations: the state of a stepper that runs on the replay core, with nothing logged yet."""

from streamsolve._state import Tree


def unstarted(start: Tree, kept: dict[str, Tree]) -> Tree:
    """The algorithm begins with `start` as its x0, and finds the plain trees `kept` by name."""
    kept = {name: _tagged(tree) for name, tree in kept.items()}
    return {"x": start, "start": start, "kept": kept, "log": _tagged([])}


def each_rhs(saved: Tree) -> list[Tree]:
    """Up to version 2, the state of a single right-hand side was not in a list."""
    return saved if isinstance(saved, list) else [saved]


def _tagged(tree: Tree) -> Tree:
    if isinstance(tree, dict):
        return {"kind": "dict", "of": [[key, _tagged(item)] for key, item in tree.items()]}
    return {"kind": "list", "of": [*map(_tagged, tree)]} if isinstance(tree, list) else tree
