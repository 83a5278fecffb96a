"""Whether a refined picture is to be believed, and the words for it.

No model fits measured frames down to their noise. So a picture is judged by how much of the
specimen's imprint it predicts in frames that it has not seen.
"""

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import listing
from streamsolve.steppers.phase.camera import SIGNIFICANT
from streamsolve.steppers.phase.pictures.refined.detector import Detector
from streamsolve.steppers.phase.pictures.refined.fit.frames import local_medians
from streamsolve.steppers.phase.pictures.refined.review import Review
from streamsolve.steppers.phase.pictures.refined.start.opening import Setup
from streamsolve.steppers.phase.pictures.refined.start.patch import Axes

_UNEXPLAINED, _MOST_UNEXPLAINED = 0.06, 0.15
"""Of the imprint. Noise that is as strong as the imprint gets into the picture, and doubles it."""
_WRONG_PATCH = 0.25
_FOCUS = "--focus (focus= in Python)"
MOST_BAD_FRAMES = 0.44

NO_PIXELS = (
    "Too few of the detector's pixels can be used: the rest are masked, or read the same in every "
    "frame. Check the mask, and that the specimen moved."
)


def unexplained(found: Review, which: Array) -> float:
    """The share of the imprint that is left. By medians, since a held frame may be a bad one."""
    return float(max(np.nanmedian(found.left[which]), 0) / np.nanmedian(found.shown[which]))


def unseen_fault(found: Review, held: Array, detector: Detector, setup: Setup) -> str | None:
    shown, squares = np.nanmedian(found.shown[held]), np.nanmedian(found.squares[held])
    lit_pixels = detector.pattern.sum() ** 2 / np.vdot(detector.pattern, detector.pattern)
    if not shown > SIGNIFICANT * squares / np.sqrt(lit_pixels * held.sum()):
        return (
            "The frames differ by no more than their noise, so they show no specimen. Expose "
            "longer, or check that the specimen is in the beam."
        )
    share = unexplained(found, held)
    if share <= min(_UNEXPLAINED * (1 + squares / shown), _MOST_UNEXPLAINED):
        return None
    return (
        f"No picture was found that predicts frames that it has not seen: it explains "
        f"{max(1 - share, 0):.0%} of what they show. {_advice(detector, setup)}"
    )


def patch_fault(found: Review, positions: Array, frame: tuple[int, ...], used: Array) -> str | None:
    """`positions` are in the pixels of x."""
    used = used & np.isfinite(found.left)
    left, shown = (local_medians(each, positions, used) for each in (found.left, found.shown))
    shares = left / np.maximum(shown, np.quantile(shown[used], 0.75))
    if not shares[used].max() > _WRONG_PATCH:
        return None
    down, across = (positions[used][shares[used].argmax()] + np.divide(frame, 2)).astype(int)
    return (
        f"The frames round pixel ({down}, {across}) do not fit, so the picture is wrong there. "
        "Check their positions, or leave them out."
    )


def _advice(detector: Detector, setup: Setup) -> str:
    if setup.pixel is None:
        geometry = "that the positions are in the picture's pixels"
        geometry += "" if detector.transfer is None else ", and transfer"
    elif detector.transfer is None:
        geometry = f"the distance and the wavelength; near-field frames need {_FOCUS}"
    else:
        geometry = "the focus, the distance and the wavelength"
    guess = "Give a guess at the probe" if setup.guess is None else "Try with no probe"
    guess = "" if setup.pixel else f" {guess}."
    return f"Check {geometry}. The frames may also overlap too little, or be too dim.{guess}"


def axes_fault(axes: Axes, detector: Detector, setup: Setup) -> str:
    mirrored = [
        n for n, is_ in (("rows", axes.mirrors_rows), ("columns", axes.mirrors_columns)) if is_
    ]
    faults = ["swapped"] * axes.swapped + ["mirrored"] * bool(mirrored)
    signs = [-1 if flag else 1 for flag in (axes.mirrors_rows, axes.mirrors_columns)]
    change = f"positions{'[:, ::-1]' * axes.swapped}{f' * {signs}' * bool(mirrored)}"
    message = (
        f"The scan's axes seem {' and '.join(faults)}: the frames fit far better with {change}"
    )
    if setup.pixel is not None:
        message += ", for positions as (row, column). Correct the detector's basis_vectors"
        message += " or the sample's translation."
        if detector.transfer is None:
            return f"{message} Or the frames are the near field, and need {_FOCUS}."
    else:
        message += ". Give those, and leave shape out."
    if detector.transfer is None and setup.guess is None:
        message += " The same with both signs changed fits as well, and turns the picture round."
    elif detector.transfer is None and len(mirrored) == 2 and not axes.swapped:
        message += " Or the probe's defocus has the wrong sign: then give no probe."
    return message


def success(share: float, modes: int, half_period: float, setup: Setup) -> str:
    found = (
        f"Solved with a probe of {modes} mode{'s' * (modes > 1)}. The picture predicts "
        f"{min(1 - share, 0.999):.1%} of what unseen frames show."
    )
    if np.isnan(half_period):
        return f"{found} Half of the frames are too few for a Fourier ring correlation."
    size = f"{half_period:.1f} pixels"
    if setup.pixel is not None:
        size = f"{half_period * setup.pixel[0]:.2e} m, or {size}"
    return f"{found} Its resolution by Fourier ring correlation is {size} (half a period)."


def warnings(bad_pixels: Array, bad_frames: Array, detector: Detector) -> list[str]:
    found = []
    if len(bad_pixels):
        places = listing([f"({i}, {j})" for i, j in bad_pixels.tolist()])
        found.append(f"Bad pixels of the detector, as (row, column), were left out: {places}.")
    if len(bad_frames):
        found.append(
            f"Bad frames, which do not fit, were left out: {listing(bad_frames.tolist())}."
        )
    if np.isfinite(detector.ceiling):
        found.append(
            f"The detector saturates at {detector.ceiling:g}, so that counts as a least value."
        )
    return found
