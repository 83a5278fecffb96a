"""Runs of one value of b: a sensor that is stuck, or a plant at rest.

Rounded and slow signals repeat themselves too, so a run counts only when it is far longer than
this stream's usual one. It is a fault if the prediction has moved meanwhile, unless b keeps coming
back to that value, as it does to zero at night or to the end of a sensor's range.
"""

from typing import Any

from streamsolve.steppers.jit import kernel
from streamsolve.steppers.online.state import LONG_MEMORY

WEAK_SIGNAL = 1.5
"""Below it, x explains about half of the variance of b, or less."""
NOTHING_NEW = 16
"""After so many repeats, more would only crowd out what the other rows have taught."""
_MOVED = 2.0
"""In levels."""


@kernel
def long_run(g: Any) -> float:
    """Runs that end at random outlast four times their mean length in one case of fifty."""
    return 4 + 4 * g["usual_repeats"]


@kernel
def watch_repeats(g: Any, last: Any, b: Any, predicted: float, level: float) -> None:
    if b != last:
        if g["repeats"] >= long_run(g):
            g["resting_value"] = last.real
        if g["repeats"] > 0:
            # One long fault must not make the next look usual; a run that keeps coming back will.
            g["usual_repeats"] += (min(g["repeats"], long_run(g)) - g["usual_repeats"]) / 4
        elif g["usual_repeats"] > 1:
            g["usual_repeats"] *= 1 - 1 / LONG_MEMORY
        g["repeats"] = g["stuck"] = 0
        g["run_low"] = g["run_high"] = predicted
        return
    g["repeats"] += 1
    g["run_low"], g["run_high"] = min(g["run_low"], predicted), max(g["run_high"], predicted)
    if g["repeats"] >= long_run(g) and b != g["resting_value"]:
        # Where the prediction hardly ever moves, only the noise is there to be missed.
        lacks_noise = g["repeats"] >= 4 * long_run(g) and 0 < g["signal"] < WEAK_SIGNAL
        if lacks_noise or g["run_high"] - g["run_low"] > _MOVED * level:
            g["stuck"] = 1
