"""Reading HDF5's text of variable length without trusting it.

The library loops for ever, crashes or asks for gigabytes where such text is damaged. So before the
first of it is read, another process lists the file under limits. Most files never need that.
"""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cached_property
from typing import Any, TypeAlias

from streamsolve.sources.files.inputs import Input, Reading

Guard: TypeAlias = Callable[[], AbstractContextManager[None]]

DAMAGED = 42
"""The rehearsal's exit code."""


class TextGuard:
    def __init__(self, file: Input, reading: Reading) -> None:
        self._file, self._reading = file, reading

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """Wraps each read of such text. Raises `OSError` if the file's is damaged."""
        if not self._is_sound:
            raise OSError("its text is damaged")
        yield

    @cached_property
    def _is_sound(self) -> bool:
        copy, reading = self._file.copy, self._reading
        shared = [copy.file.fileno()] if copy else []
        place = [*shared, copy.start, copy.size] if copy else [self._file.path]
        has_labels = reading.categories or reading.kept
        mode = "growing" if reading.growing else "labels" if has_labels else "still"
        program = [sys.executable, "-P", "-m", f"{__package__}.rehearsal", mode, *map(str, place)]
        environment = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
        code = 0
        # Where no process can be started, the text is read as any other program would read it.
        with suppress(OSError):
            code = subprocess.run(
                program,
                env=os.environ | environment,
                pass_fds=shared,
                stdin=subprocess.DEVNULL,
                capture_output=True,
            ).returncode
        if damaged := code < 0 or code == DAMAGED:
            self._reading.warnings.append(
                f"{self._file.label}: its names and other text are damaged."
            )
        return not damaged


class Attributes(Mapping[str, Any]):
    """An item's attributes, read through the guard where they need it."""

    def __init__(self, item: Any, guard: Guard) -> None:
        self._attributes, self._guard = item.attrs, guard

    def __getitem__(self, key: str) -> Any:
        if not self._attributes.get_id(key).dtype.hasobject:
            return self._attributes[key]
        with self._guard():
            return self._attributes[key]

    def __contains__(self, key: object) -> bool:
        return key in self._attributes

    def __iter__(self) -> Iterator[str]:
        return iter(self._attributes)

    def __len__(self) -> int:
        return len(self._attributes)
