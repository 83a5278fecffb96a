"""What the online `auto` tells of itself. Asking never changes what later rows do."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import listing
from streamsolve.steppers.base import Problem
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear import warnings
from streamsolve.steppers.online import inputs
from streamsolve.steppers.online.base import Condition, Diagnosis
from streamsolve.steppers.online.factor import undetermined_columns
from streamsolve.steppers.online.measuring import leverages, whiten
from streamsolve.steppers.online.repeats import NOTHING_NEW, long_run
from streamsolve.steppers.online.state import AutoState
from streamsolve.steppers.online.sweep import band, flush
from streamsolve.steppers.robust.model import Noise


def up_to_date(state: AutoState, gauges: Array) -> tuple[Array, Array]:
    """Copies of x and R that have absorbed the batch."""
    return _absorbed(state.x, state.R, state.faded, state.batch, gauges)


@kernel
def _absorbed(x: Array, R: Array, faded: Array, batch: Array, gauges: Array) -> tuple[Array, Array]:
    x, R = x.copy(), R.copy()
    if gauges[0]["scale"] >= 0:
        flush(x, R, faded.copy(), batch.copy(), gauges.copy())
    else:
        x[:] = np.nan
    return x, R


@kernel
def standard_errors(R: Array, gauges: Array) -> Array:
    """Those of least squares, smaller for a weighted mean and larger where residuals persist."""
    g, errors = gauges[0], np.zeros(len(R))
    # The leverage of a unit row is an entry on the diagonal of (RᴴR)⁻¹.
    whiten(R, np.eye(len(R), dtype=R.dtype), errors)
    widening = max(1 - g["spent"] / max(g["weight"], 1), 0.5) * max(g["inflation"], 1)
    for j in range(len(R)):
        error = max(g["scale"], g["floor"]) * np.sqrt(errors[j] * widening)
        errors[j] = error if error < np.inf and g["scale"] >= 0 else np.nan
    return errors


def reach(A: Array, predicted: Array, R: Array, noise: Noise, g: Any) -> Array:
    """Half the width of the 95% band, which allows for the noise and for the error of x."""
    uncertainty = max(noise.scale, noise.floor) * np.sqrt(leverages(R, A))
    return np.asarray(band(g) * np.hypot(noise.levels(predicted, A), uncertainty))


def diagnose(
    state: AutoState, g: Any, problem: Problem, names: list[str] | None, rhs_name: str
) -> Diagnosis:
    notes = []
    if np.count_nonzero(state.R.diagonal()) < len(state.R):
        notes = warnings.undetermined(replace(problem, names=names), undetermined_columns(state.R))
    run, value = int(g["repeats"]) + 1, complex(g["last_real"], g["last_imag"])
    repeated = (
        f"{rhs_name} has been {value if value.imag else value.real:.10g} for the last {run:,} rows"
    )
    assert state.inputs is not None
    verdicts = state.inputs[inputs.VERDICT].tolist()
    for fact in _runs(state.inputs, verdicts, inputs.OFF, names):
        notes.append(f"{fact}, though it used to move. Either it is off, or its sensor is dead.")
    if stuck := _runs(state.inputs, verdicts, inputs.STUCK, names):
        condition, seem = Condition.HOLDING, "They seem" if stuck[1:] else "It seems"
        message = f"{listing(stuck)}. {seem} stuck, so x is held. Check the sensor."
    elif g["stuck"]:
        condition = Condition.HOLDING
        message = f"{repeated}. It seems stuck, so x is held. Check the sensor."
    elif g["held_since"]:
        condition = Condition.HOLDING
        message = (
            f"The last {int(g['seen'] - g['held_since']):,} rows disagree with x and agree on "
            "no other solution, so x is held. Check the sensors."
        )
    elif state.rival:
        condition = Condition.UNRELIABLE
        message = "The recent rows support two solutions about equally. Split the stream."
    else:
        condition, message = Condition.TRACKING, "x fits the recent rows."
        if state.changes:
            message += f" It moved to a new solution at row {state.changes[-1]:,}."
        if not g["usual_agreement"]:
            notes.append("x rests on few rows so far.")
    if run > NOTHING_NEW and run > 4 * long_run(g["usual_repeats"]) and not g["stuck"]:
        notes.append(f"{repeated}. Either all is at rest, or the readings are frozen.")
    share = float(g["outlier_fraction"])
    return Diagnosis(condition, message, float(g["scale"]), share, notes, list(state.changes))


def _runs(
    table: Array, verdicts: list[float], verdict: float, names: list[str] | None
) -> list[str]:
    return [
        f"{names[j] if names else f'column {j}'} has been {table[inputs.LAST, j]:.10g} for the "
        f"last {int(table[inputs.REPEATS, j]) + 1:,} rows"
        for j, found in enumerate(verdicts)
        if found == verdict
    ]
