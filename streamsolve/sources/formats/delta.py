"""Delta tables. Replaced Parquet files stay in the folder, and only the log says which count."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from streamsolve._errors import StreamsolveError, explained, require
from streamsolve.sources.files.inputs import Input, NoRows
from streamsolve.sources.files.locations import in_natural_order

_REWRITE = "Read it with deltalake or Spark, and save it as Parquet."


def is_table(folder: Path) -> bool:
    return (folder / "_delta_log").is_dir()


def files_of(folder: Path) -> list[Path]:
    """Of its latest version, the oldest first, so that appended rows come last."""
    deltalake = require("deltalake", "delta", f"The Delta table {folder}")
    with explained(f"Cannot read the log of the Delta table {folder}"):
        table = deltalake.DeltaTable(str(folder.absolute()))
        _refuse_features(table, folder)
        actions = table.get_add_actions(flatten=True)
        paths, times = (actions.column(name).to_pylist() for name in ("path", "modification_time"))
    written = dict(zip(map(unquote, paths), times, strict=True))
    if not written:
        raise NoRows(f"The Delta table {folder} has no rows.")
    for name in written:
        if ":/" in name or Path(name).is_absolute() or ".." in Path(name).parts:
            raise StreamsolveError(f"The Delta table {folder} has files elsewhere. {_REWRITE}")
        if not (folder / name).is_file():
            raise StreamsolveError(
                f"The log of the Delta table {folder} lists {name}, which is not there. "
                "Restore it from a copy."
            )
    return [
        folder / name for name in sorted(in_natural_order(list(written)), key=written.__getitem__)
    ]


def _refuse_features(table: Any, folder: Path) -> None:
    """With these, a file's own rows or names are not the table's."""
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        raise StreamsolveError(f"The Delta table {folder} uses column mapping. {_REWRITE}")
    if "deletionVectors" in (table.protocol().reader_features or ()):
        vectors = getattr(table, "deletion_vectors", None)
        if vectors is None or any(len(batch) for batch in vectors()):
            raise StreamsolveError(f"The Delta table {folder} uses deletion vectors. {_REWRITE}")


class Logs:
    """For Parquet files that a pattern, or a folder above or below a table's, has found."""

    def __init__(self, warnings: list[str]) -> None:
        self._warnings = warnings
        self._live: dict[Path, set[Path] | None] = {}

    def obeyed(self, files: Iterable[Input]) -> Iterator[Input]:
        for file in files:
            is_part = file.path is not None and file.name.endswith(".parquet")
            path = Path(os.path.abspath(file.path or ""))  # noqa: PTH100  (links stay as they are)
            table = next((up for up in path.parents if is_part and self._of(up) is not None), None)
            if table is None or path in (self._of(table) or ()):
                yield file
            elif (
                told := f"Files that the Delta table {table} no longer has were left out."
            ) not in self._warnings:
                self._warnings.append(told)

    def _of(self, folder: Path) -> set[Path] | None:
        if folder not in self._live:
            self._live[folder] = set(files_of(folder)) if is_table(folder) else None
        return self._live[folder]
