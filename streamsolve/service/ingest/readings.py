"""From readings with named fields to a batch, whichever form they came in."""

from collections.abc import Callable, Collection, Iterable, Sequence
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
    has_stamps: bool = False,
    to_numbers: _Converter = as_numbers,
) -> Batch:
    """One reading is a message, unless it came in a list. `has_stamps`: times need no field."""
    names, readings = layout.names or (), iter(readings)
    unseen = dict.fromkeys([*names, *([layout.time] if layout.time and not has_stamps else [])])
    blocks, times, count = [], [], 0
    found: list[str] = []
    while some := list(islice(readings, _READINGS_AT_ONCE)):
        check_readings(count + len(some))
        layout.check_size(count + len(some))
        columns = {name: values_of(some, name) for name in [*names, layout.time] if name}
        unseen = {n: None for n in unseen if all(value is ABSENT for value in columns[n])}
        found = found or (names_in(some) if unseen else [])
        block = np.empty((len(some), len(names)))
        for at, name in enumerate(names):
            block[:, at] = to_numbers(columns[name], name, layout.gaps, count)
        if layout.time:
            times.append(as_times(columns[layout.time], layout.time, count))
        blocks.append(block)
        count += len(some)
    lack = None
    if unseen and (count > 1 or is_list):
        raise StreamsolveError(f"The batch has {lack_of(list(unseen), found)}")
    if unseen:
        lack = f"The message has {lack_of(list(unseen), found)}"
        if not layout.may_lack and list(unseen) != [layout.time]:
            raise StreamsolveError(lack)
    return Batch(np.concatenate(blocks), times=np.concatenate(times) if times else None, lack=lack)
