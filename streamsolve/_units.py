"""Sizes and durations as people write them."""

import math
import re

from streamsolve._errors import StreamsolveError

_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", start=1)
    for suffix, base in (("", 1000), ("b", 1000), ("ib", 1024))
}
_SECONDS = {"": 1, "ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_QUANTITY = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]*)\s*")


def parse_size(value: str | float, setting: str = "memory") -> int:
    """Bytes, from a number or from text such as `256MB` or `1.5GiB`."""
    return int(_parse(value, _BYTES, f"{setting} must be a size such as 256MB or 2GB"))


def parse_duration(value: str | float, setting: str) -> float:
    """Seconds, from a number or from text such as `30s` or `10m`."""
    return _parse(value, _SECONDS, f"{setting} must be a duration such as 30s, 10m or 2h")


def format_size(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g}{unit}"
        size /= 1000
    return f"{size:.3g}TB"


def _parse(value: str | float, units: dict[str, int] | dict[str, float], rule: str) -> float:
    match = _QUANTITY.fullmatch(str(value).lower())
    if match is None or match[2] not in units or not math.isfinite(float(match[1])):
        raise StreamsolveError(f"{rule}, not {value!r}.")
    return float(match[1]) * units[match[2]]
