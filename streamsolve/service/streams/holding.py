"""Rows out of readings whose fields come one by one: a zero-order hold, which runs out."""

from dataclasses import replace

import numpy as np

from streamsolve._block import Array
from streamsolve.service.ingest.batch import Batch


def with_held_values(
    batch: Batch, held: Array | None, seconds: float, now: float
) -> tuple[Batch, Array]:
    """The batch with its absent columns filled in where a value stands, and the new `held`.

    `held` (2, n) has each column's last value, and the time of that. A value that is said to be
    missing is held like any other, and one that has run out is missing.
    """
    count, n = len(batch.rows), batch.rows.shape[1] - 1
    held = np.full((2, n), np.nan) if held is None else held
    times = np.full(count, now) if batch.times is None else batch.times
    times = np.where(np.isnan(times), now, times)
    values = np.concatenate([held[:1], batch.rows[:, :n]])
    since = np.concatenate([held[1:], times[:, None].repeat(n, axis=1)])
    latest = np.arange(1, count + 1)[:, None].repeat(n, axis=1)
    if batch.absent is not None:
        latest = np.maximum.accumulate(latest * ~batch.absent[:, :n])
    source = latest, np.arange(n)
    values, since = values[source], since[source]
    rows = batch.rows.copy()
    rows[:, :n] = np.where(np.abs(times[:, None] - since) <= seconds, values, np.nan)
    return replace(batch, rows=rows), np.array([values[-1], since[-1]])
