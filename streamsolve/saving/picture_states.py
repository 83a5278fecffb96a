"""Bringing a picture's checkpoint up to date."""

from streamsolve._state import Tree


def from_version_2(tree: Tree) -> Tree:
    """The run begins again from the picture that it would have shown."""
    state, x = tree["stepper"], tree["start"]
    scene = state["best"]["scene"] if state["best"] else state["scene"]
    if scene is not None and scene["z"].any():
        x = (scene["z"] * (scene["gain"] * scene["unit"] ** 0.5)).reshape(-1, 1)
    stepper = {"x": x, "start": tree["start"], "kept": {}, "log": None}
    return tree | {"stepper": stepper, "finished": False}
