"""A stream's solver and memory, as the routes and the broker show them."""

import math
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve.results.export import jsonable
from streamsolve.service import schemas
from streamsolve.service.ingest.times import as_text
from streamsolve.service.store import StreamRecord
from streamsolve.service.streams.ledger import Standing
from streamsolve.service.streams.memory import VERDICTS, Log
from streamsolve.steppers.online.base import Condition, Forecast

_SHOWN_OUTLIERS = 100
_SILENT_GAPS = 10
_LEAST_SILENCE = 60.0
_WORST_FIRST = Condition.UNRELIABLE, Condition.HOLDING, Condition.TRACKING, Condition.WAITING


def summary(
    record: StreamRecord, settings: schemas.StreamSettings, standing: Standing, notices: list[str]
) -> schemas.StreamSummary:
    return schemas.StreamSummary(**_summed_up(record, settings, standing, notices))


def _summed_up(
    record: StreamRecord, settings: schemas.StreamSettings, standing: Standing, notices: list[str]
) -> dict[str, Any]:
    diagnosis, received = standing.diagnosis, standing.memory.received
    return {
        "name": record.name,
        "n": len(standing.x) - settings.intercept,
        "method": settings.method,
        "half_life": settings.half_life,
        "rows": standing.rows,
        "status": diagnosis.condition.value,
        "message": diagnosis.message,
        "scale": _finite(diagnosis.scale),
        "outlier_fraction": _finite(diagnosis.outlier_fraction),
        "x": _estimate(standing),
        "names": standing.names,
        "last_row_at": None if received is None else as_text(received),
        "silent_after": _silent_after(standing.memory.readings.time),
        "by": settings.by,
        "parent": record.parent,
        "device": record.device,
        "notices": notices,
    }


def detail(
    record: StreamRecord, settings: schemas.StreamSettings, standing: Standing, notices: list[str]
) -> schemas.StreamDetail:
    facts, memory = _summed_up(record, settings, standing, notices), standing.memory
    flagged = memory.verdicts.nonzero()[0][-_SHOWN_OUTLIERS:]
    facts |= {
        "columns": standing.names and standing.names[settings.intercept :],
        "rhs": settings.rhs or (memory.names and memory.names[-1]) or None,
    }
    return schemas.StreamDetail(
        **settings.model_dump() | facts,
        devices=None,
        stderr=None if facts["x"] is None else jsonable(standing.stderr),
        last_reading=_last_reading(memory.readings),
        outlier_rows=memory.outlier_rows,
        missing_rows=memory.missing_rows,
        missing_values=missing_values(settings, standing),
        passed_over=memory.passed_over,
        warnings=standing.diagnosis.warnings + notices,
        changes=standing.diagnosis.changes,
        recent_outliers=(flagged + (standing.rows - len(memory.verdicts))).tolist(),
        history=[[int(rows), _finite(s), share] for rows, s, share in memory.history.tolist()],
    )


def fleet(
    own: schemas.StreamDetail, devices: dict[str, tuple[str, Standing]]
) -> schemas.StreamDetail:
    """`devices` has each one's stream, by its name and its standing."""
    standings = [standing for _, standing in devices.values()]
    counts = Counter(standing.diagnosis.condition for standing in standings)
    met = [condition for condition in _WORST_FIRST if counts[condition]]
    tally = ", ".join(f"{counts[condition]:,} {condition.value}" for condition in met)
    received = max((it.memory.received or 0.0 for it in standings), default=0.0)
    facts: dict[str, Any] = {
        "devices": {device: name for device, (name, _) in devices.items()},
        "rows": sum(it.rows for it in standings),
        "outlier_rows": sum(it.memory.outlier_rows for it in standings),
        "missing_rows": sum(it.memory.missing_rows for it in standings),
        "last_row_at": as_text(received) if received else None,
    }
    # Its own status says something only if its state is damaged.
    if own.status == Condition.WAITING:
        facts["status"] = (met[0] if met else Condition.WAITING).value
        facts["message"] = f"Devices: {tally}." if met else "No device has sent a reading yet."
    return own.model_copy(update=facts)


def missing_values(settings: schemas.StreamSettings, standing: Standing) -> dict[str, int]:
    if (counts := standing.memory.missing_values) is None:
        return {}
    pairs = zip(_labels(settings, standing), counts.tolist(), strict=True)
    return {label: count for label, count in pairs if count}


def _labels(settings: schemas.StreamSettings, standing: Standing) -> list[str]:
    """Of the columns, and then of b."""
    unnamed = [f"column {j}" for j in range(len(standing.x) - settings.intercept)]
    columns = standing.names[settings.intercept :] if standing.names else unnamed
    return [*columns, settings.rhs or (standing.memory.names or "b")[-1]]


def _estimate(standing: Standing) -> Any:
    return None if np.isnan(standing.x).all() else jsonable(standing.x)


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _silent_after(times: Array) -> float | None:
    """Ten times the gap that nine in ten stay under."""
    gaps = times[1:] - times[:-1]
    if not len(gaps := gaps[gaps > 0]):
        return None
    gaps.partition(at := int(0.9 * len(gaps)))
    return max(_SILENT_GAPS * float(gaps[at]), _LEAST_SILENCE)


def _last_reading(log: Log) -> schemas.Reading | None:
    if not len(log.row):
        return None
    [low], [high] = _band(log.predicted[-1:], log.reach[-1:])
    return schemas.Reading(
        row=int(log.row[-1]),
        time=as_text(float(log.time[-1])),
        measured=_numbers(log.measured[-1:])[0],
        predicted=_numbers(log.predicted[-1:])[0],
        low=low,
        high=high,
        verdict=VERDICTS[log.verdict[-1]],
    )


def events(name: str, before: Condition, rows: int, after: Standing) -> Iterator[schemas.Event]:
    """What happened since the stream had the condition `before`, and so many rows."""
    diagnosis = after.diagnosis
    news = [("change", row) for row in diagnosis.changes if row > rows]
    for event, row in news + [("status", after.rows)] * (diagnosis.condition is not before):
        yield schemas.Event(
            stream=name,
            event=event,
            row=row,
            time=as_text(after.memory.received or 0),
            status=diagnosis.condition.value,
            previous_status=before.value,
            message=diagnosis.message,
            x=_estimate(after),
        )


def predictions(forecast: Forecast) -> schemas.Predictions:
    low, high = _band(forecast.predicted, forecast.reach)
    return schemas.Predictions(b=_numbers(forecast.predicted), low=low, high=high)


def outliers(settings: schemas.StreamSettings, standing: Standing) -> schemas.OutlierList:
    log, labels = standing.memory.outliers, _labels(settings, standing)
    columns: dict[str, Any] = {
        "row": log.row.tolist(),
        "time": map(as_text, log.time.tolist()),
        "measured": _numbers(log.measured),
        "predicted": _numbers(log.predicted),
        "suspect": [labels[at] for at in log.suspect.tolist()],
    }
    rows = zip(*columns.values(), strict=True)
    return schemas.OutlierList(
        outliers=[schemas.Outlier(**dict(zip(columns, row, strict=True))) for row in rows]
    )


def readings(log: Log) -> schemas.Readings:
    low, high = _band(log.predicted, log.reach)
    return schemas.Readings(
        row=log.row.tolist(),
        time=log.time.tolist(),
        measured=_numbers(log.measured),
        predicted=_numbers(log.predicted),
        low=low,
        high=high,
        verdict=[VERDICTS[verdict] for verdict in log.verdict.tolist()],
        now=time.time(),
    )


def _numbers(values: Array) -> list[Any]:
    """A complex number that is not known is null as a whole."""
    known = np.isfinite(values).tolist()
    return [
        value if is_known else None for value, is_known in zip(jsonable(values), known, strict=True)
    ]


def _band(predicted: Array, reach: Array) -> tuple[list[float | None], list[float | None]]:
    """Complex numbers have no order, and so no band."""
    middle = predicted if predicted.dtype.kind != "c" else np.full(len(predicted), np.nan)
    with np.errstate(all="ignore"):
        return jsonable(middle - reach), jsonable(middle + reach)
