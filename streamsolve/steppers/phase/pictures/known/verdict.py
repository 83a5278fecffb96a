"""Deciding whether a picture is the one that made the frames.

A fit is not enough: with too little overlap, many pictures fit. So the frames are solved again,
from another start and with the rows weighted at random. How far that rival lands measures the
noise's effect, the steps' shortfall and any freedom that the frames leave, all at once.
"""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.phase.camera import LOOSE_ERROR, MAX_ERROR, SIGNIFICANT
from streamsolve.steppers.phase.pictures.known.descent import REWEIGHTING
from streamsolve.steppers.phase.pictures.known.optics import power
from streamsolve.steppers.phase.pictures.known.review import Review
from streamsolve.steppers.phase.pictures.known.scene import Scene
from streamsolve.steppers.robust.scale import MEDIAN_SIZE

_WELL_LIT = 0.25
_PATTERNED, _FAINT_PATTERN = 0.25, 0.05
_SMALL_MISFIT = 0.02
_CLOSE_ENOUGH = 0.01
_MOST_AMPLIFIED = 6.0
"""Over the error of ideal frames with the same noise. A sound scan has up to about 3."""


@dataclass
class Candidate:
    scene: Scene
    fault: str | None
    outlier_fraction: float
    misfit_frames: Array
    unlit: Array
    """Pixels that no frame that fits throws light on."""
    is_patterned: bool
    """Its residuals are not noise alone, though that may be too faint for a fault."""

    @classmethod
    def reviewed(cls, scene: Scene, review: Review, rows: int) -> "Candidate":
        misfits = np.flatnonzero(~(review.sizes <= review.misfit_from))
        unlit = review.fitting_light == 0
        fault, is_patterned = _fault(scene, review), _is_patterned(scene, review, _FAINT_PATTERN)
        return cls(scene, fault, review.corrupt / rows, misfits, unlit, is_patterned)

    @property
    def misfit(self) -> float:
        """The logarithm of its frames' usual residual, in the units of the readings' roots."""
        return float(np.nanmean(np.log(self.scene.levels + 1e-16)))


def _fault(scene: Scene, review: Review) -> str | None:
    # One spoilt frame is no cluster, though at a scan's edge it may give most of the light.
    enough = np.maximum(review.fitting_light, 1.01 * review.peak_light * scene.is_scan)
    if (outvoted := (review.misfit_light > enough) & inside(scene.light)).any():
        down, across = (int(np.median(at)) for at in np.nonzero(outvoted))
        return (
            f"The frames that do not fit cluster around pixel ({down}, {across}), so the picture "
            f"is wrong there. {advice(scene, _is_patterned(scene, review, _FAINT_PATTERN))}"
        )
    if _is_patterned(scene, review, _PATTERNED):
        found = "No picture was found that fits: the residuals form patterns."
        return f"{found} {advice(scene, fits_badly=True)}"
    return None


def _is_patterned(scene: Scene, review: Review, correlation: float) -> bool:
    assert scene.camera is not None
    product, square = review.neighbours
    loud = scene.camera.noise.scale > _SMALL_MISFIT * scene.brightness
    return bool(loud and product > correlation * square + SIGNIFICANT * np.sqrt(square))


def error_of(scene: Scene, rival: Array, where: Array) -> float:
    """The residuals, which the reweighting acts on, lack the noise that the picture took in."""
    moved = REWEIGHTING * np.sqrt(max(1 - scene.fitted, 0.1))
    return distance(scene.z, rival, where) / float(moved)


def is_acceptable(error: float, scene: Scene) -> bool:
    return error <= max(_CLOSE_ENOUGH, min(_MOST_AMPLIFIED * _ideal_error(scene), MAX_ERROR))


def _ideal_error(scene: Scene) -> float:
    return float(scene.level / MEDIAN_SIZE[False] / scene.brightness * np.sqrt(2 * scene.fitted))


def disagreement(best: Candidate) -> str:
    found, scene = "Different pictures fit the frames about equally well.", best.scene
    is_dim = scene.camera and scene.camera.photon and _ideal_error(scene) > LOOSE_ERROR
    if is_dim and not (best.is_patterned and scene.is_scan):
        return f"{found} The likely cause is too little light. Expose longer, or add frames."
    return f"{found} {advice(scene, best.is_patterned)}"


def advice(scene: Scene, fits_badly: bool = False) -> str:
    if scene.is_scan and fits_badly:
        return (
            "The likely cause is a probe or positions that are not exact. Set refine=True, or in a "
            "file the attribute refine. Otherwise check that positions are (row, column)."
        )
    if scene.is_scan:
        return (
            "The likely cause is too little overlap between the frames. Otherwise check the "
            "probe, and that positions are (row, column)."
        )
    return (
        "The likely cause is too few different masks; 6 random ones are usually enough. "
        "Otherwise check that masks and frames are in the same order."
    )


def alternates(scene: Scene) -> bool:
    """Frames with their halves swapped are fitted exactly, by the picture times a chessboard."""
    return max(_likeness(scene), default=0) < -SIGNIFICANT / 2


def is_white(scene: Scene) -> bool:
    """Then it is no likelier than the same picture times a chessboard."""
    return max(_likeness(scene), default=np.inf) < SIGNIFICANT / 2


def _likeness(scene: Scene) -> list[float]:
    """Of neighbouring pixels along each axis, in standard errors."""
    z = scene.z * np.sqrt(scene.light)
    pairs = (z[1:], z[:-1]), (z[:, 1:], z[:, :-1])
    products = ((one * other.conj()).real for one, other in pairs if one.size)
    return [float(each.sum() / (np.linalg.norm(each) or 1)) for each in products]


def inside(light: Array) -> Array:
    """The well lit pixels, and all that lie between such. A scan's dim rim is left out."""
    well_lit = light >= _WELL_LIT * np.vdot(light, light) / max(light.sum(), 1e-30)
    between = well_lit.copy()
    for axis in (0, 1):
        before = np.logical_or.accumulate(well_lit, axis)
        between |= before & np.flip(np.logical_or.accumulate(np.flip(well_lit, axis), axis), axis)
    return np.asarray(between & (light > 0))


def differences(z: Array, other: Array, where: Array) -> Array:
    """Each pixel's squared difference, relative to z `where`, once their phases match there."""
    turn = np.exp(1j * np.angle(np.sum(other.conj() * z, where=where)))
    return np.asarray(power(other * turn - z) / max(np.mean(power(z), where=where), 1e-300))


def distance(z: Array, other: Array, where: Array) -> float:
    return float(np.sqrt(np.mean(differences(z, other, where), where=where)))
