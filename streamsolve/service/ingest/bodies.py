"""From a request's body, or a message's payload, to a batch.

A missing value makes its row a missing reading. Anything else that is not a number makes the whole
batch malformed. Rows count from 0, as they do in `outliers`.
"""

import gzip
import io
import math
import re
import reprlib
from dataclasses import replace
from http import HTTPStatus

import numpy as np

from streamsolve._block import Array, working_dtype
from streamsolve._errors import StreamsolveError, explained
from streamsolve._units import format_size
from streamsolve.live.fields import blanked
from streamsolve.service.ingest import csv_rows, json_rows, line_protocol
from streamsolve.service.ingest.batch import Batch, Layout
from streamsolve.service.limits import MAX_BODY_BYTES, Refusal
from streamsolve.sources.arrays.contract import NUMERIC_KINDS

GZIP_MAGIC = b"\x1f\x8b"
_JSON_TYPES = re.compile(r"application/(x-)?(nd)?json(l|-?lines)?|application/.*\+json")
_OTHER_TYPES = re.compile(
    r"|text/(csv|plain|tab-separated-values)"
    r"|application/(csv|octet-stream|x-www-form-urlencoded|(x-)?(npy|numpy|gzip))"
)
_FORMS = "JSON, JSON Lines, CSV, line protocol or .npy"


def parse(
    body: bytes, layout: Layout, content_type: str = "", precision: str | None = None
) -> Batch:
    """The form is told from the content, since curl and MQTT give no useful type."""
    kind = content_type.partition(";")[0].strip().lower()
    says_json = _JSON_TYPES.fullmatch(kind)
    if not says_json and not _OTHER_TYPES.fullmatch(kind):
        raise Refusal(
            HTTPStatus.UNSUPPORTED_MEDIA_TYPE,
            f"Cannot read {reprlib.repr(kind)}. Send {_FORMS} as the body.",
        )
    body = unzipped(body, MAX_BODY_BYTES)
    if body.startswith(np.lib.format.MAGIC_PREFIX):
        return Batch(_from_npy(body, layout))
    text = _decoded(body)
    if not (first := text.lstrip()[:1]):
        raise StreamsolveError(f"The batch is empty. Send {_FORMS}.")
    if first not in "[{" and line_protocol.is_spoken_in(text):
        return line_protocol.parse(text, layout, precision)
    return (json_rows if says_json or first in "[{" else csv_rows).parse(text, layout)


def parse_points(body: bytes, layout: Layout, precision: str | None) -> Batch:
    """A write to InfluxDB, which is always line protocol, and may be empty."""
    text = _decoded(unzipped(body, MAX_BODY_BYTES))
    return replace(line_protocol.parse(text, layout, precision), overwrites=True)


def _decoded(body: bytes) -> str:
    try:
        if body[:2] in (b"\xff\xfe", b"\xfe\xff"):
            return body.decode("utf-16")
        return body.decode().removeprefix("\ufeff")
    except UnicodeDecodeError:
        raise StreamsolveError("The batch is neither a .npy file nor UTF-8 text.") from None


def unzipped(body: bytes, limit: int) -> bytes:
    """No more than `limit` bytes are ever unpacked. A plain body stays as it is."""
    if body.startswith(GZIP_MAGIC):
        with explained("The gzip data are damaged", "Send them again."):
            body = gzip.GzipFile(fileobj=io.BytesIO(body)).read(limit + 1)
        if len(body) > limit:
            raise too_large(limit, "Unzipped, the body")
    elif len(body) > limit:
        raise too_large(limit)
    return body


def too_large(limit: int, what: str = "The body") -> Refusal:
    return Refusal(
        HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
        f"{what} is over the limit of {format_size(limit)}. Send it in smaller parts.",
    )


def _from_npy(body: bytes, layout: Layout) -> Array:
    file, npy, width = io.BytesIO(body), np.lib.format, layout.width
    with explained("The .npy header is damaged"):
        old = npy.read_magic(file) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            file
        )
    if dtype.kind not in NUMERIC_KINDS:
        raise StreamsolveError(f"The .npy array holds {reprlib.repr(str(dtype))}, not numbers.")
    if len(shape) not in (1, 2) or min(shape) < 0:
        raise StreamsolveError(f"The .npy array has shape {shape}, not (rows, {width}).")
    if shape[-1] != width:
        raise layout.wrong_length("Row 0", shape[-1])
    length, held = math.prod(shape[:-1]), len(body) - file.tell()
    if held != length * width * dtype.itemsize:
        raise StreamsolveError(
            f"The .npy data end in row {held // dtype.itemsize // max(width, 1):,}, but its header "
            f"gives {length:,} rows."
        )
    layout.check_size(length)
    values = np.frombuffer(body, dtype, length * width, file.tell())
    rows = values.reshape((length, width), order="F" if fortran else "C")
    with np.errstate(all="ignore"):
        # A code such as -999.9 must be found before single precision is widened.
        return np.ascontiguousarray(blanked(rows, layout.codes), working_dtype(dtype.kind == "c"))
