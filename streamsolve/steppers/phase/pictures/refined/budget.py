"""How the stepper's memory is spent. Sizes are bytes for a pixel, of the picture or a frame."""

import math
from dataclasses import replace

from streamsolve._errors import StreamsolveError
from streamsolve._frames import Scan, reach
from streamsolve._units import format_size
from streamsolve.steppers.base import Problem

_FIT_BYTES = 24
"""A picture that is being fitted: itself, its last pass's copy, and two maps of light."""
_PICTURE_BYTES = 96
"""The most at once: the fit beside its two halves, or beside the copies that become x."""
_DETECTOR_BYTES = 48
_FRAME_BYTES = 400
"""For each frame, not each pixel: its position, its neighbours and its misfits."""
_STEP_BYTES, _MODE_BYTES = 40, 40
"""For a frame that is being stepped on, and for each of its modes."""
_LEAST_SAMPLE, _MOST_SAMPLE = 5, 31
_MOST_TRIALS = 8
"""More would keep a run from being stopped for too long."""


def spare(problem: Problem, frame: tuple[int, ...], pictures: bool = True) -> int:
    """What is left for the frames in hand."""
    assert problem.shape.picture is not None and problem.shape.rows is not None
    pixels = math.prod(frame)
    picture = math.prod(side + 2 * reach(frame) for side in problem.shape.picture)
    fixed = _DETECTOR_BYTES * pixels + _FRAME_BYTES * (problem.shape.rows // pixels)
    return problem.memory - fixed - _PICTURE_BYTES * picture * pictures


def step_bytes(frame: tuple[int, ...], modes: int) -> int:
    return math.prod(frame) * (_STEP_BYTES + _MODE_BYTES * modes)


def frames_at_once(problem: Problem, frame: tuple[int, ...], modes: int) -> int:
    """One frame's share goes to the probe's own copies."""
    return max(1, spare(problem, frame) // step_bytes(frame, modes) - 1)


def for_trials(
    problem: Problem, frame: tuple[int, ...], area: int, in_hand: int
) -> tuple[int, Problem]:
    """How many to run at once, and what is left for their steps. They have the picture's share."""
    left = replace(problem, memory=problem.memory - in_hand)
    lent = spare(left, frame) // 3
    room = spare(left, frame, pictures=False) - spare(left, frame) + lent
    count = min(room // (_FIT_BYTES * (area + math.prod(frame))), _MOST_TRIALS)
    return max(count, 1), replace(left, memory=left.memory - lent)


def most_modes(problem: Problem, frame: tuple[int, ...]) -> int:
    """With one frame in hand, and as much again for the probe's own copies."""
    return (spare(problem, frame) // 2 // math.prod(frame) - _STEP_BYTES) // _MODE_BYTES


def sampled_frames(problem: Problem, scan: Scan) -> int:
    """A budget that could not hold three modes is refused, since it would change the answer."""
    modes = max(3, 0 if scan.guess is None else len(scan.guess))
    if (short := 2 * step_bytes(scan.frame, modes) - spare(problem, scan.frame)) > 0:
        raise StreamsolveError(
            f"The memory budget is too small for a picture of {problem.shape.picture} from frames "
            f"of {scan.frame}. Raise memory to {format_size(2.02 * (problem.memory + short))}."
        )
    room = spare(problem, scan.frame, pictures=False) // (10 * math.prod(scan.frame))
    return min(len(scan.positions), max(_LEAST_SAMPLE, min(room, _MOST_SAMPLE)))
