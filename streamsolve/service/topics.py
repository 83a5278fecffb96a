"""MQTT topics: the service's own, and the filters on which streams listen."""

from itertools import zip_longest

ROWS = "streamsolve/+/rows"
PROBE = "streamsolve/.probe/rows"
"""No stream can have this name. The service sends itself empty messages there."""
_OURS = [f"streamsolve/+/{leaf}" for leaf in ("rows", "estimate", "errors", "events")]


def fault_in(topic: str) -> str | None:
    """Why a stream cannot listen there. A broker would hang up on a malformed filter."""
    levels = topic.split("/")
    if not topic.isprintable():
        return "a topic is printable text"
    if "#" in levels[:-1] or any(it not in ("+", "#") and {"+", "#"} & set(it) for it in levels):
        return "+ must fill a level of the topic, and # its last level"
    if levels[0] == "$share":
        return "a shared subscription would bring only some of the readings"
    if ours := next((it for it in _OURS if overlap(topic, it)), None):
        return f"it overlaps the service's own {ours}"
    return None


def has_wildcard(topic: str) -> bool:
    return "+" in topic or "#" in topic


def wildcard_levels(pattern: str, topic: str) -> list[str] | None:
    """The levels of `topic` that the filter's wildcards match; None if it does not match."""
    wanted, levels = pattern.split("/"), topic.split("/")
    matched: list[str] = []
    if topic.startswith("$") and wanted[0] in ("+", "#"):
        return None
    for at, want in enumerate(wanted):
        if want == "#":
            return matched + levels[at:]
        if at == len(levels) or want not in ("+", levels[at]):
            return None
        if want == "+":
            matched.append(levels[at])
    return matched if len(levels) == len(wanted) else None


def overlap(first: str, second: str) -> bool:
    """Whether some topic matches both filters."""
    for at, pair in enumerate(zip_longest(first.split("/"), second.split("/"))):
        if at == 0 and {"+", "#"} & set(pair) and any(it.startswith("$") for it in pair):
            return False
        if "#" in pair:
            return True
        if None in pair or (pair[0] != pair[1] and "+" not in pair):
            return False
    return True
