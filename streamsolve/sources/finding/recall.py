"""Tables that a checkpoint remembers. They are decoded only if their rows are read after all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsolve._block import Array, Matrix
from streamsolve._errors import StreamsolveError
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.arrays.contract import Span, Stored
from streamsolve.sources.arrays.sliceable import Sliceable
from streamsolve.sources.files.inputs import Reading
from streamsolve.sources.files.losses import Damaged
from streamsolve.sources.files.records import Columns, FileRecord
from streamsolve.sources.finding.among_columns import as_list, match_by_name_alone
from streamsolve.sources.finding.choice import Choice, Chosen, LevelsOf, choose


def options_of(choice: Choice, reading: Reading) -> dict[str, Any]:
    """All that decides a table's rows, as plain values."""
    names = {role: as_list(given) for role, given in vars(choice).items()}
    return names | {key: getattr(reading, key) for key in ("missing", "decimal", "encoding")}


def arrays_of(chosen: Chosen) -> list[Stored]:
    return list(filter(None, (chosen.A, chosen.b, chosen.weights)))


@dataclass(kw_only=True)
class Recalled(Catalog):
    """The first `rows` of a table."""

    record: FileRecord
    rows: int
    open: Callable[[], Catalog]

    def chosen(self, columns: Columns, reading: Reading, levels: LevelsOf) -> Chosen:
        choice, decoded = Choice(**columns.choice), list[Stored]()

        def array(at: int) -> Stored:
            # The tables share their spools.
            with reading.decoding:
                decoded[:] = decoded or self._decode(choice, columns, reading, levels)
            return decoded[at]

        A, b, *weights = (
            _Later(label, names, self.rows, np.dtype(dtype), array, at)
            for at, ((label, names), dtype) in enumerate(
                zip(columns.arrays, self.record.dtypes, strict=True)
            )
        )
        left_out = dict(columns.left_out)
        return Chosen(A, b, choice, left_out, [], next(iter(weights), None), columns.inputs)

    def _decode(
        self, choice: Choice, columns: Columns, reading: Reading, levels: LevelsOf
    ) -> list[Stored]:
        reading.file_losses, told = reading.losses.of(self.label), len(reading.warnings)
        try:
            catalog = self.open()
            if catalog.table is not None:
                match_by_name_alone(catalog.table, choice.columns)
            arrays = arrays_of(choose(catalog, choice, levels=levels))
        except Damaged as error:
            reading.file_losses.lose("", (0, self.rows), error)
            shapes = ((self.rows, len(names)) for _, names in columns.arrays)
            return [Sliceable("", np.broadcast_to(np.nan, shape)) for shape in shapes]
        finally:
            # They were told when it was first decoded.
            del reading.warnings[told:]
        if arrays[0].rows < self.rows:
            raise StreamsolveError(f"{self.label} has changed since it was opened. Run again.")
        return arrays


class _Later(Stored):
    def __init__(
        self,
        label: str,
        names: list[str],
        rows: int,
        dtype: np.dtype[Any],
        array: Callable[[int], Stored],
        at: int,
    ) -> None:
        super().__init__(label, (rows, len(names)), dtype)
        self.names, self._array, self._at = names, array, at

    def read(self, start: int, stop: int) -> Matrix:
        return self._array(self._at).read(start, stop)

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        self._array(self._at).read_into(spans, out)
