"""Predictions from a finished job, for rows that a request holds."""

import json
from http import HTTPStatus
from typing import Any

import numpy as np

from streamsolve._errors import StreamsolveError, explained
from streamsolve.engine.predicting import Predictor
from streamsolve.results.export import jsonable
from streamsolve.service.jobs.schemas import JobDetail, JobPredictions
from streamsolve.service.limits import Refusal
from streamsolve.sources.design.levels import MAX_LEVEL_LENGTH

MAX_VALUES = 100_000
"""Rows times fields, and rows times right-hand sides."""


def predict(job: JobDetail, body: bytes, interval: float | None = None) -> JobPredictions:
    if job.result is None:
        raise Refusal(HTTPStatus.CONFLICT, f"The job is {job.state}, so it has no result to use.")
    predictor = Predictor.from_json(job.result)
    rows, new_rows = _rows_in(body, predictor.x.shape[1]), predictor.rows()
    with explained("The rows cannot be used"):
        b = np.concatenate(list(predictor.blocks(new_rows, rows, interval)))
    parts = np.hsplit(b, 1 if interval is None else 3)
    values = (jsonable(part[:, 0] if part.shape[1] == 1 else part) for part in parts)
    return JobPredictions(
        **dict(zip(("b", "low", "high"), values, strict=False)),
        warnings=list(dict.fromkeys(new_rows.warnings)),
    )


def _rows_in(body: bytes, sides: int) -> list[Any]:
    """Only objects or lists, since text would be taken for a path."""
    way_out = "Send a JSON object, a list of them, or a list of lists."
    with explained("The body is not JSON", way_out):
        rows = json.loads(body)
    rows = rows if isinstance(rows, list) else [rows]
    if set(map(type, rows)) not in ({dict}, {list}):
        raise StreamsolveError(f"The body holds no rows. {way_out}")
    named = isinstance(rows[0], dict)
    width = len(set().union(*rows)) if named else max(map(len, rows))
    if len(rows) * max(width, sides) > MAX_VALUES:
        raise Refusal(
            HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
            f"The rows are over the limit of {MAX_VALUES:,} values. Send them in smaller parts.",
        )
    for cell in (cell for row in rows for cell in (row.values() if named else row)):
        if isinstance(cell, dict | list) or len(str(cell)) > MAX_LEVEL_LENGTH:
            raise StreamsolveError(
                f"Each value must be a number, null, or a label of up to {MAX_LEVEL_LENGTH} "
                "characters. Name a nested field as 'a.b', and a vector's entry as 'v[0]'."
            )
    return rows
