"""A category's levels, gathered while its column is read."""

import itertools
import math
import re
import threading
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve._text import decoded
from streamsolve.sources.files.inputs import folded

MAX_LEVELS = 5_000_000
MAX_LEVEL_LENGTH = 500
EXACT_INTEGERS = 2**53
"""From here on, different ids may be the same double."""

Cells: TypeAlias = tuple[Sequence[Any], Array]
"""Some rows of a column: its different values, and each row's place among them, or -1 for none."""

_NOTHING = {"", "nan", "nat", "null", "<na>", "n/a", "#n/a", "\\n"}
_WHOLE = re.compile(r"(-?[0-9]+)\.0+")
_PLAIN = re.compile(r"[A-Za-z0-9_:/#-]+")
_TRUTHS = {"true": 1.0, "false": 0.0}


class Levels:
    """Numbers the levels as they come. Threads may share it, since they are sorted afterwards."""

    def __init__(self, column: str, missing: Iterable[float | str] = ()) -> None:
        self._column, self._missing = column, set(missing)
        self._codes: dict[str, int] = {}
        self.labels: list[str] = []
        """Each code's."""
        self._lock = threading.Lock()
        self._has_gaps = False

    def encode(self, cells: Cells) -> Array:
        """Each row's code, or NaN."""
        values, places = cells
        texts = _as_texts(values)
        with self._lock:
            known = map(self._codes.get, texts, itertools.repeat(-1))
            codes = np.fromiter(itertools.chain(known, [math.nan]), float, len(texts) + 1)
            new = np.flatnonzero(codes < 0)
            codes[new] = self._new_codes([texts[at] for at in new.tolist()])
            codes = codes[places]
            self._has_gaps |= bool(np.isnan(codes).any())
        return codes

    def decode(self, codes: Array) -> Cells:
        used, places = cells_of_array(np.ma.masked_invalid(codes))
        return [self.labels[int(code)] for code in used], places

    def so_far(self) -> list[str | None]:
        """With None if a row has no level."""
        return [*self.labels, *[None] * self._has_gaps]

    def keep_first(self, count: int) -> None:
        """Forget the levels of a file that was left out after all."""
        for label in self.labels[count:]:
            del self._codes[label]
        del self.labels[count:]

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
        # By their hashes first, since millions of labels would be held twice.
        gists = map(str.lower if _are_plain(self.labels) else _gist, self.labels)
        hashes = np.fromiter(map(hash, gists), np.int64)
        ordered = np.sort(hashes)
        shared = np.flatnonzero(np.isin(hashes, ordered[1:][ordered[1:] == ordered[:-1]]))
        for label in sorted(self.labels[at] for at in shared.tolist()):
            if (twin := first.setdefault(_gist(label), label)) != label:
                alike = f"{twin!r} and {label!r} in {self._column} were taken as different levels."
                return [*doubts, f"{alike} If they are one, spell them alike."]
        return doubts

    def _new_codes(self, texts: list[str]) -> Sequence[float]:
        """Plain ones are their own labels, and are taken in at once."""
        first = len(self.labels)
        is_plain = not self._missing and _are_plain(texts) and len(set(texts)) == len(texts)
        if not is_plain or first + len(texts) > MAX_LEVELS:
            return list(map(self._code, texts))
        self._codes.update(zip(texts, codes := range(first, first + len(texts)), strict=True))
        self.labels += texts
        return codes

    def _code(self, text: str) -> float:
        label = label_of(text)
        if label is None or (self._missing and self._missing & {label, _number(label)}):
            return math.nan
        if label not in self._codes:
            if len(self.labels) == MAX_LEVELS:
                raise StreamsolveError(
                    f"{self._column} has more than {MAX_LEVELS:,} levels, which is the limit. "
                    "Group the rare ones, or check that it is a column of labels."
                )
            self._codes[label] = len(self.labels)
            self.labels.append(label)
        return self._codes[label]


def in_order(labels: list[str]) -> tuple[list[str], Array]:
    """Sorted, by value if all are numbers, so that 2 comes before 10; and each one's new place."""
    order = np.array(sorted(range(len(labels)), key=labels.__getitem__), np.intp)
    leading = itertools.takewhile(lambda number: number is not None, map(_number, labels))
    if len(numbers := np.fromiter(leading, float)) == len(labels):
        order = order[np.argsort(numbers[order], kind="stable")]
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return [labels[at] for at in order.tolist()], places


def places_in(labels: list[str], known: list[str]) -> tuple[Array, list[str]]:
    """Each label's place among the `known` ones, or -1; and the labels that have none."""
    places = dict.fromkeys(labels, -1)
    places |= {label: at for at, label in enumerate(known) if label in places}
    if strangers := [label for label, at in places.items() if at < 0]:
        # One reader's 007 or TRUE is another's 7 or True.
        wanted = {n for n in map(_number, strangers) if n is not None and abs(n) < EXACT_INTEGERS}
        by_value = dict[float | None, int]()
        for at, number in enumerate(map(_number, known if wanted else ())):
            if number in wanted:
                by_value[number] = -1 if number in by_value else at
        places |= {label: by_value.get(_number(label), -1) for label in strangers}
    unseen = sorted(label for label in strangers if places[label] < 0)
    return np.array(list(places.values()), np.int64), unseen


def cells_of_array(values: Array) -> Cells:
    if values.dtype.kind != "O":
        present = ~np.ma.getmaskarray(values)
        distinct, found = np.unique(np.ma.getdata(values)[present], return_inverse=True)
        places = np.full(len(values), -1)
        places[present] = found
        return distinct.tolist() if distinct.dtype == np.float64 else list(distinct), places
    seen: dict[str, int] = {}
    places = np.array([seen.setdefault(t, len(seen)) for t in _as_texts(values.tolist())], np.int64)
    return list(seen), places


def _as_texts(values: Sequence[Any]) -> Sequence[str]:
    """The usual kinds come out as their labels, so that a known one needs only a look-up."""
    if (kinds := set(map(type, values))) <= {str}:
        return values
    return list(map(str if kinds <= {int, np.int64} else _text, values))


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return decoded(value)
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return "" if value is None else str(value)


def _are_plain(texts: list[str]) -> bool:
    if not _PLAIN.fullmatch("".join(texts)) or max(map(len, texts)) > MAX_LEVEL_LENGTH:
        return False
    return _NOTHING.isdisjoint(map(str.lower, texts))


def _gist(label: str) -> str:
    return folded(label).rstrip(".,;")


def label_of(value: Any) -> str | None:
    """The same for 3, 3.0 and "3.0", since a gap turns a column of integers into floats."""
    text = unicodedata.normalize("NFC", " ".join(_text(value).rstrip("\0").split()))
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
