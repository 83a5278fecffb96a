"""LabVIEW's measurement files (.lvm), whose blocks of settings stand above and among the rows."""

import re
from collections.abc import Iterable, Iterator

from streamsolve.sources.files.ledger import Ledger, Line

END_OF_SETTINGS = b"***End_of_Header***"
_DECIMAL = re.compile(rb"^Decimal_Separator[\t,]([.,])", re.MULTILINE)
_SETTING = re.compile(rb"(?!NaN|Inf)[A-Za-z*]|[\s,]*$")


def decimal_mark(head: bytes) -> str | None:
    found = _DECIMAL.search(head)
    return found[1].decode() if found else None


def without_settings(chunks: Iterable[bytes], ledger: Ledger) -> Iterator[bytes]:
    """A block is known only by its end, so lines that may belong to one are held until then."""
    held: list[bytes] = []
    is_first, is_special = True, False
    for chunk in chunks:
        kept: list[bytes] = []
        for line in chunk.splitlines(keepends=True):
            if is_special or line.startswith(b"***Start_Special***"):
                is_special = not line.startswith(b"***End_Special***")
                ledger[Line.SETTINGS] += 1
            elif line.startswith(END_OF_SETTINGS):
                ledger[Line.SETTINGS] += len(held) + 1
                held, is_first = [], False
            elif is_first or _SETTING.match(line):
                held.append(line)
            else:
                kept += [*held, line]
                held = []
        if kept:
            yield b"".join(kept)
    if held:
        yield b"".join(held)
