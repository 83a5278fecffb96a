"""A stream's solver and memory, as the routes and the broker show them."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve.live.online import Online
from streamsolve.results.export import jsonable
from streamsolve.service import schemas
from streamsolve.service.ingest.times import as_text
from streamsolve.service.streams.memory import VERDICTS, Log, Memory
from streamsolve.steppers.online.base import Forecast

_SHOWN_OUTLIERS = 100


def detail(
    name: str, settings: schemas.StreamSettings, online: Online, memory: Memory, notices: list[str]
) -> schemas.StreamDetail:
    columns, n = online._columns.names, online._columns.count
    rhs = settings.rhs or (memory.names and memory.names[-1]) or None
    diagnosis, x = online._diagnose(rhs or "b"), online.x
    has_estimate = not np.isnan(x).all()
    labels = [*(columns or (f"column {j}" for j in range(n))), rhs or "b"]
    gaps = [] if memory.missing_values is None else memory.missing_values.tolist()
    flagged = np.flatnonzero(memory.verdicts != 0)[-_SHOWN_OUTLIERS:]
    described: dict[str, Any] = settings.model_dump() | {"n": n, "columns": columns, "rhs": rhs}
    return schemas.StreamDetail(
        name=name,
        **described,
        rows=online.rows,
        status=diagnosis.condition.value,
        message=diagnosis.message,
        x=jsonable(x) if has_estimate else None,
        names=online.names,
        stderr=jsonable(online.stderr) if has_estimate else None,
        scale=jsonable(float(diagnosis.scale)),
        outlier_fraction=jsonable(float(diagnosis.outlier_fraction)),
        last_reading=_last_reading(memory.readings),
        outlier_rows=memory.outlier_rows,
        missing_rows=memory.missing_rows,
        missing_values={label: count for label, count in zip(labels, gaps, strict=False) if count},
        last_row_at=None if memory.received is None else as_text(memory.received),
        warnings=diagnosis.warnings + notices,
        changes=diagnosis.changes,
        recent_outliers=(flagged + (online.rows - len(memory.verdicts))).tolist(),
        history=memory.history,
    )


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


def events(before: schemas.StreamDetail, after: schemas.StreamDetail) -> Iterator[schemas.Event]:
    news = [("change", row) for row in after.changes if row > before.rows]
    for event, row in news + [("status", after.rows)] * (after.status != before.status):
        yield schemas.Event(
            stream=after.name,
            event=event,
            row=row,
            time=after.last_row_at or "",
            status=after.status,
            previous_status=before.status,
            message=after.message,
            x=after.x,
        )


def predictions(forecast: Forecast) -> schemas.Predictions:
    low, high = _band(forecast.predicted, forecast.reach)
    return schemas.Predictions(b=_numbers(forecast.predicted), low=low, high=high)


def outliers(log: Log) -> schemas.OutlierList:
    columns = log.row.tolist(), log.time.tolist(), _numbers(log.measured), _numbers(log.predicted)
    return schemas.OutlierList(
        outliers=[
            schemas.Outlier(row=row, time=as_text(at), measured=measured, predicted=predicted)
            for row, at, measured, predicted in zip(*columns, strict=True)
        ]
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
