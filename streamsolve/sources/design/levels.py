"""A category's levels, gathered while its column is read."""

import math
import re
import threading
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve.sources.files.inputs import folded

MAX_LEVELS = 100_000
MAX_LEVEL_LENGTH = 500

Cells: TypeAlias = tuple[Sequence[Any], Array]
"""Some rows of a column: its different values, and each row's place among them, or -1 for none."""

_NOTHING = {"", "nan", "nat", "null", "<na>", "n/a", "#n/a", "\\n"}
_WHOLE = re.compile(r"(-?[0-9]+)\.0+")
_TRUTHS = {"true": 1.0, "false": 0.0}


class Levels:
    """Numbers the levels as they come. Threads may share it, since they are sorted afterwards."""

    def __init__(self, column: str, missing: Iterable[float | str] = ()) -> None:
        self._column, self._missing = column, set(missing)
        self._codes: dict[str, int] = {}
        self._lock = threading.Lock()
        self._has_gaps = False

    def encode(self, cells: Cells) -> Array:
        """Each row's code, or NaN."""
        values, places = cells
        with self._lock:
            codes = np.array([*map(self._code, values), math.nan])[places]
            self._has_gaps |= bool(np.isnan(codes).any())
        return codes

    def decode(self, codes: Array) -> Cells:
        labels = list(self._codes)
        used, places = cells_of_array(np.ma.masked_invalid(codes))
        return [labels[int(code)] for code in used], places

    def warnings(self, consequence: str) -> list[str]:
        gaps = f"Some rows have no value for {self._column}. {consequence}"
        return [gaps] * self._has_gaps

    def doubts(self) -> list[str]:
        """Of levels that may not be meant as such."""
        doubts, first = [], dict[str, str]()
        if "NA" in self._codes:
            doubts.append(
                f"NA in {self._column} was taken as a level. If it means none, give NA to "
                "--missing (missing= in Python)."
            )
        for label in sorted(self._codes):
            if (twin := first.setdefault(folded(label).rstrip(".,;"), label)) != label:
                alike = f"{twin!r} and {label!r} in {self._column} were taken as different levels."
                return [*doubts, f"{alike} If they are one, spell them alike."]
        return doubts

    def _code(self, value: Any) -> float:
        if isinstance(value, str) and value in self._codes:
            return self._codes[value]
        label = _label(value)
        if label is None or (self._missing and self._missing & {label, _number(label)}):
            return math.nan
        if label not in self._codes and len(self._codes) == MAX_LEVELS:
            raise StreamsolveError(
                f"{self._column} has more than {MAX_LEVELS:,} levels, which is the limit for a "
                "category. Group its rare levels, or leave it out of --categories "
                "(categories= in Python)."
            )
        return self._codes.setdefault(label, len(self._codes))

    def in_order(self) -> list[str]:
        """By value if all are numbers, so that 2 comes before 10."""
        labels = sorted(self._codes)
        numbers = {label: n for label in labels if (n := _number(label)) is not None}
        return sorted(labels, key=numbers.__getitem__) if len(numbers) == len(labels) else labels

    def places_in(self, known: list[str]) -> tuple[Array, list[str]]:
        """Each code's place among the `known` levels, or -1; and the levels that have none."""
        exact = {label: at for at, label in enumerate(known)}
        places = {label: exact.get(label, -1) for label in self._codes}
        if strangers := [label for label, at in places.items() if at < 0]:
            # One reader's 007 or TRUE is another's 7 or True.
            by_value: dict[float | None, int] = {}
            for at, number in enumerate(map(_number, known)):
                by_value[number] = -1 if number is None or number in by_value else at
            places |= {label: by_value.get(_number(label), -1) for label in strangers}
        unseen = sorted(label for label, at in places.items() if at < 0)
        return np.array(list(places.values()), np.int64), unseen


def cells_of_array(values: Array) -> Cells:
    if values.dtype.kind != "O":
        present = ~np.ma.getmaskarray(values)
        distinct, found = np.unique(np.ma.getdata(values)[present], return_inverse=True)
        places = np.full(len(values), -1)
        places[present] = found
        return list(distinct), places
    seen: dict[str | None, int] = {}
    places = np.array([seen.setdefault(_label(v), len(seen)) for v in values.tolist()], np.int64)
    return list(seen), places


def _label(value: Any) -> str | None:
    """The same for 3, 3.0 and "3.0", since a gap turns a column of integers into floats."""
    if value is None:
        return None
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    text = unicodedata.normalize("NFC", " ".join(text.rstrip("\0").split()))
    text = text.removesuffix(" 00:00:00")
    if text.lower() in _NOTHING or "\0" in text or len(text) > MAX_LEVEL_LENGTH:
        return None
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def _number(label: str) -> float | None:
    try:
        number = float(_TRUTHS.get(label.lower(), label))
    except ValueError:
        return None
    return number if math.isfinite(number) and "_" not in label else None
