"""What a stream keeps besides its solver. All of it has a fixed size."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from streamsolve._block import Array
from streamsolve.service.streams.numbering import Numbering

VERDICTS = ("clean", "outlier", "missing")
CLEAN, OUTLIER, MISSING = range(3)

_KEPT_VERDICTS = 2**16
_KEPT_ROWS = 1000
_KEPT_POINTS = 240
_SHARE_ROWS = 100
_KEPT_MARKS = 1000
"""Besides those of the last write."""


@dataclass
class Log:
    """Some rows, and what was expected of each as it came."""

    row: Array = field(default_factory=partial(np.zeros, 0, np.int64))
    time: Array = field(default_factory=partial(np.zeros, 0))
    measured: Array = field(default_factory=partial(np.zeros, 0))
    predicted: Array = field(default_factory=partial(np.zeros, 0))
    reach: Array = field(default_factory=partial(np.zeros, 0))
    verdict: Array = field(default_factory=partial(np.zeros, 0, np.uint8))
    suspect: Array = field(default_factory=partial(np.zeros, 0, np.int16))
    """A column's place, or -1 for b."""

    def followed_by(self, later: "Log", chosen: Array | slice) -> "Log":
        pairs = zip(vars(self).values(), vars(later).values(), strict=True)
        return Log(*[np.concatenate((ours, new[chosen]))[-_KEPT_ROWS:] for ours, new in pairs])


@dataclass
class Memory:
    """Its arrays are replaced, never changed, so that a shallow copy stays as it is."""

    verdicts: Array = field(default_factory=partial(np.zeros, 0, np.uint8))
    """Of the latest rows, so that a batch sent again gets the same answer."""
    history: Array = field(default_factory=partial(np.zeros, (0, 3)))
    """After each of the latest batches: the rows so far, the scale, and the flagged share."""
    readings: Log = field(default_factory=Log)
    outliers: Log = field(default_factory=Log)
    outlier_rows: int = 0
    missing_rows: int = 0
    missing_values: Array | None = None
    """For each value of a row, how often it was missing."""
    received: float | None = None
    """When the last row came."""
    names: list[str] | None = None
    """Of a row's values, from the first header that a stream made with a bare n was sent."""
    numbering: Numbering = field(default_factory=Numbering)
    passed_over: int = 0
    """Readings that were meant for others."""
    sent: int = 0
    """Readings that came over HTTP. Only a stream with `by` or `hold` counts them."""
    held: Array | None = None
    """For `hold`: each column's last value, and below it its time."""
    marks: Array = field(default_factory=partial(np.zeros, 0, np.uint64))
    """Of the latest points that were written as to InfluxDB."""

    def keep_marks(self, marks: Array) -> None:
        self.marks = np.concatenate([self.marks[-_KEPT_MARKS:], marks[-_KEPT_VERDICTS:]])

    def record(self, batch: Log, scale: float) -> None:
        verdicts = batch.verdict
        kept = np.concatenate([self.verdicts, verdicts[-_KEPT_VERDICTS:]])
        self.verdicts = kept[-_KEPT_VERDICTS:]
        latest = self.verdicts[-max(len(verdicts), _SHARE_ROWS) :]
        point = batch.row[-1] + 1, scale, np.count_nonzero(latest) / len(latest)
        self.history = np.concatenate([self.history[1 - _KEPT_POINTS :], [point]])
        self.readings = self.readings.followed_by(batch, slice(-_KEPT_ROWS, None))
        if len(wrong := (verdicts == OUTLIER).nonzero()[0]):
            self.outliers = self.outliers.followed_by(batch, wrong[-_KEPT_ROWS:])
        self.outlier_rows += len(wrong)

    def count_missing(self, gaps: Array) -> None:
        """`gaps` marks the missing values of the rows that have any."""
        if len(gaps):
            earlier = 0 if self.missing_values is None else self.missing_values
            self.missing_values = earlier + gaps.sum(axis=0)
            self.missing_rows += len(gaps)

    def verdicts_between(self, start: int, stop: int, held: int) -> Array:
        """Of these rows of a stream that holds `held`. Those too old to be known read as clean."""
        verdicts, oldest = np.zeros(stop - start, np.uint8), held - len(self.verdicts)
        if (known := stop - max(start, oldest)) > 0:
            verdicts[-known:] = self.verdicts[stop - oldest - known : stop - oldest]
        return verdicts
