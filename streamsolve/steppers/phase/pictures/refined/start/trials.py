"""Short fits to a patch of the scan, which choose the first probe and check the axes.

A fit from the wrong sign of defocus never recovers. One with the wrong axes can look fair, and
only a better fit with other axes shows it up. So many are tried, and the worst drop out.
"""

import itertools

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.pictures.refined.start import probes
from streamsolve.steppers.phase.pictures.refined.start.patch import Axes, Patch, Trial, tried
from streamsolve.steppers.replay.run import Run, Steps

_NEAR_FOCUS = (0.04, -0.04, 0.0, 0.08, -0.08)
"""Radii to try besides that of the parallax, which needs a beam that is well out of focus."""
_ROUNDS = ((3, 1.25), (10, 1.1), (25, 1.0))
"""The passes of each round, and how much worse than the best a trial must be to drop out."""
_MOST_SURVIVORS = 4
_CLEARLY = 1.1
"""A misfit that is this many times another is worse by more than chance."""


def choose_start(run: Run, problem: Problem, patch: Patch) -> Steps[tuple[Trial, Array | None]]:
    """The likeliest trial of those that fit about best, and with the axes as given, its probe."""
    every = run.once("trials", lambda: _all_trials(patch))
    for s in run.loop(trials=every, round=0, first_levels=None):
        passes, margin = _ROUNDS[s.round]
        levels, found = yield from tried(run, problem, patch, s.trials, passes)
        s.first_levels = s.first_levels if s.round else levels
        order = np.argsort(levels, kind="stable").tolist()
        close = [at for at in order if levels[at] <= margin * levels[order[0]]][:_MOST_SURVIVORS]
        given = [at for at in order if s.trials[at].axes == Axes()]
        chosen = int(np.argmax(levels <= _CLEARLY * levels[order[0]]))
        is_guess = s.trials[chosen].radius is None
        if not is_guess:
            # Among probes of our own, none is likelier than another.
            chosen = next(at for at in order if s.trials[at].axes == s.trials[chosen].axes)
        is_clear = s.round or close == [chosen] or (is_guess and set(close) <= set(given))
        if (chosen in given and is_clear) or s.round == len(_ROUNDS) - 1:
            first = dict(zip(every, s.first_levels, strict=True))
            return _or_twin(s.trials[chosen], patch, first), found[chosen]
        # The axes as given, with the guess and with the parallax, are never dropped unheard.
        kept = {chosen, *close, given[0], *sorted(given)[: 1 + (patch.guess is not None)]}
        s.trials, s.round = [s.trials[at] for at in sorted(kept)], s.round + 1
    raise AssertionError


def _or_twin(trial: Trial, patch: Patch, levels: dict[Trial, float]) -> Trial:
    """A probe of our own fits as well with the twin axes. Only a guess can tell which are true."""
    if patch.guess is None or trial.radius is None or patch.detector.transfer is not None:
        return trial
    own, twin = Trial(trial.axes, None), Trial(trial.axes.twin(), None)
    return twin if _ROUNDS[0][1] * levels[twin] < levels[own] else trial


def _all_trials(patch: Patch) -> list[Trial]:
    """The likeliest first."""
    every = [Axes(*flags) for flags in itertools.product((False, True), repeat=3)]
    trials = [] if patch.guess is None else [Trial(axes, None) for axes in every]
    if patch.detector.transfer is not None:
        return trials + [Trial(axes, 0.0) for axes in every[: 1 if trials else None]]
    # One of each pair of twins will do, since both signs of the defocus are tried.
    every = [axes for axes in every if not axes.mirrors_rows]
    layouts = [axes.applied(patch.positions) for axes in every]
    radii = probes.radii_by_parallax(patch.detector, patch.frames.stored, layouts)
    for axes, radius in zip(every, radii, strict=True):
        trials += [Trial(axes, r) for r in (radius, *_NEAR_FOCUS[: None if axes == Axes() else 2])]
    return trials
