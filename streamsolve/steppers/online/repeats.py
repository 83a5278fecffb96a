"""Runs of one value of b: a sensor that is stuck, or a plant at rest.

Rounded and slow signals repeat themselves too, so a run counts only when it is far longer than
this stream's usual one. It is a fault if the prediction has moved meanwhile, unless b keeps coming
back to that value, as it does to zero at night or to the end of a sensor's range.

A plant that is switched off takes the prediction and b to their rest in one step. That b is right,
though x, which was learned in motion, may miss it.
"""

from typing import Any

from streamsolve.steppers.jit import kernel
from streamsolve.steppers.online.state import LONG_MEMORY
from streamsolve.steppers.robust.model import CUT

WEAK_SIGNAL = 1.5
"""Below it, x explains about half of the variance of b, or less."""
NOTHING_NEW = 16
"""After so many repeats, more would only crowd out what the other rows have taught."""
_MOVED = 2.0
"""In levels."""
_STILL = 0.1
"""Of the step that led to a rest."""


@kernel
def long_run(usual: float) -> float:
    """Runs that end at random outlast four times their mean length in one case of fifty."""
    return 4 + 4 * usual


@kernel
def usual_run_after(usual: float, repeats: float) -> float:
    """One long fault must not make the next look usual; a run that keeps coming back will."""
    return usual + (min(repeats, long_run(usual)) - usual) / 4


@kernel
def watch_repeats(g: Any, b: Any, predicted: float, level: float) -> None:
    long = long_run(g["usual_repeats"])
    if b.real != g["last_real"] or b.imag != g["last_imag"]:
        if g["repeats"] >= long:
            g["resting_value"] = g["last_real"]
        if g["repeats"] > 0:
            g["usual_repeats"] = usual_run_after(g["usual_repeats"], g["repeats"])
        elif g["usual_repeats"] > 1:
            g["usual_repeats"] *= 1 - 1 / LONG_MEMORY
        g["step"] = abs(predicted - (g["run_low"] + g["run_high"]) / 2)
        g["last_real"], g["last_imag"] = b.real, b.imag
        g["repeats"] = g["stuck"] = 0
        g["run_low"] = g["run_high"] = predicted
        return
    g["repeats"] += 1
    g["run_low"], g["run_high"] = min(g["run_low"], predicted), max(g["run_high"], predicted)
    moved = g["run_high"] - g["run_low"]
    if max(moved, _MOVED * level) < _STILL * g["step"]:
        g["off_value"], g["off_prediction"], g["off_step"] = b.real, predicted, g["step"]
    # With no signal, x was fitted to this very value, and cannot speak against it.
    elif g["repeats"] >= long and b != g["resting_value"] and g["signal"] > 0:
        # Where the prediction hardly ever moves, only the noise is there to be missed.
        lacks_noise = g["repeats"] >= 4 * long and g["signal"] < WEAK_SIGNAL
        if lacks_noise or moved > _MOVED * level:
            g["stuck"] = 1


@kernel
def is_switched_off(g: Any, b: Any, predicted: Any, level: float) -> bool:
    """Whether b and the prediction are where they last came to rest together."""
    return bool(
        abs(b - g["off_value"]) <= CUT * level
        and abs(predicted.real - g["off_prediction"]) < _STILL * g["off_step"]
        and abs(b - predicted) < g["off_step"]
    )
