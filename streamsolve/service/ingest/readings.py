"""From readings with named fields to a batch, whichever form they came in."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve.live.fields import ABSENT, as_numbers, lack_of, names_in, values_of
from streamsolve.service.ingest.batch import Batch, Layout, check_readings
from streamsolve.service.ingest.times import as_times

Reading: TypeAlias = dict[str, Any]
_Converter: TypeAlias = Callable[[Sequence[Any], str, Collection[str], int], Array]

_READINGS_AT_ONCE = 500
"""As Python objects they take many times the room of their text."""


def collect(
    readings: Iterable[Reading],
    layout: Layout,
    is_list: bool = False,
    from_agent: bool = False,
    has_stamps: bool = False,
    to_numbers: _Converter = as_numbers,
) -> Batch:
    """One reading is a message, unless it came in a list.

    Args:
        from_agent: They are messages that an agent gathered, and would send again if refused.
        has_stamps: Times need no field.
    """
    names, readings = layout.names or (), iter(readings)
    unseen = [*names, *([layout.time] if layout.time and not has_stamps else [])]
    blocks, masks, times, count = [], [], [], 0
    devices: list[str | None] = []
    found: list[str] = []
    faults: list[str] = []
    while some := list(islice(readings, _READINGS_AT_ONCE)):
        check_readings(count + len(some))
        layout.check_size(count + len(some))
        columns = {name: values_of(some, name) for name in [*names, layout.time] if name}
        unseen = [name for name in unseen if columns[name].count(ABSENT) == len(some)]
        found = found or (names_in(some) if unseen else [])
        block, absent = np.empty((len(some), len(names))), np.zeros((len(some), len(names)), bool)
        for at, name in enumerate(names):
            block[:, at] = _converted(to_numbers, columns[name], name, layout, count, faults)
            if ABSENT in columns[name]:
                absent[:, at] = [value is ABSENT for value in columns[name]]
        if layout.time:
            # The time of a message that is meant for others may be in any form.
            given = columns[layout.time].copy()
            for at in np.flatnonzero(absent.all(axis=1)).tolist():
                given[at] = ABSENT
            times.append(_converted(_as_times, given, layout.time, layout, count, faults))
        if layout.by:
            devices += map(device_name, values_of(some, layout.by))
        blocks.append(block)
        masks.append(absent)
        count += len(some)
    if not count:
        return Batch(np.empty((0, len(names))))
    absent, lack = _joined(masks), None
    if unseen:
        are_messages = from_agent or (count == 1 and not is_list)
        lack = _lack(unseen, found, layout, count, are_messages)
    return Batch(
        _joined(blocks),
        times=_joined(times) if times else None,
        lack=lack,
        absent=absent if np.count_nonzero(absent) else None,
        devices=devices if layout.by else None,
        fault=faults[0] if faults else None,
    )


def device_name(value: Any) -> str | None:
    """None if the value names no device."""
    return str(value) if type(value) in (str, int, float) and value != "" else None


def _lack(
    unseen: list[str], found: list[str], layout: Layout, count: int, are_messages: bool
) -> str | None:
    """Refuses what is more likely a wrong name than a gap, or a message that is for others."""
    lacking = set(layout.names or ()).intersection(unseen)
    is_foreign = len(lacking) == layout.width
    lack = f"The {'message' if count == 1 else 'batch'} has {lack_of(unseen, found)}"
    if layout.holds and lacking and not is_foreign:
        return None
    if (are_messages and not lacking) or (layout.may_lack and (are_messages or is_foreign)):
        return lack
    raise StreamsolveError(lack)


def _converted(
    convert: _Converter, values: list[Any], name: str, layout: Layout, first: int, faults: list[str]
) -> Array:
    """In a batch from many devices, what one of them garbles must not hold up the others."""
    try:
        return convert(values, name, layout.gaps, first)
    except StreamsolveError as error:
        if not layout.by:
            raise
        faults.append(str(error))
    numbers = np.full(len(values), math.nan)
    for at, value in enumerate(values):
        with suppress(StreamsolveError):
            numbers[at] = convert([value], name, layout.gaps, 0)[0]
    return numbers


def _as_times(values: Sequence[Any], name: str, _: Collection[str], first_row: int) -> Array:
    return as_times(values, name, first_row)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
