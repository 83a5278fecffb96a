"""A run of missing readings, which says nothing of x but much of the sensor."""

from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.online.base import Condition, Diagnosis

_LONG_RUN = 12


@dataclass
class Silence:
    rows: int = 0
    """How many of the latest rows were missing."""
    column: int = 0
    """Where the last of them had no value. b follows the columns."""

    def note(self, A: Array, b: Array) -> None:
        """Looks back from the last row, in stretches that grow, as far as rows are missing."""
        stop, size = len(b), 4
        while stop:
            start = max(stop - size, 0)
            whole = np.flatnonzero(
                np.isfinite(b[start:stop]) & np.isfinite(A[start:stop]).all(axis=1)
            )
            if len(whole):
                self.rows = len(b) - 1 - start - int(whole[-1])
                break
            stop, size = start, 8 * size
        else:
            self.rows += len(b)
        self.column = int(np.argmin(np.isfinite(np.append(A[-1], b[-1])))) if self.rows else 0

    def amend(self, diagnosis: Diagnosis, labels: list[str]) -> Diagnosis:
        if self.rows < _LONG_RUN:
            return diagnosis
        fact = f"The last {self.rows:,} readings are missing (no value for {labels[self.column]})"
        if diagnosis.condition in (Condition.WAITING, Condition.UNRELIABLE):
            return replace(diagnosis, message=f"{diagnosis.message} {fact}.")
        message = f"{fact}, so x is held. Check the sensor."
        # What held x before the silence is still to be seen to.
        notes = diagnosis.warnings + [diagnosis.message] * (
            diagnosis.condition is Condition.HOLDING
        )
        return replace(diagnosis, condition=Condition.HOLDING, message=message, warnings=notes)
