"""Which frames are to be believed, and which are kept back to judge the picture by."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from streamsolve._block import Array
from streamsolve.steppers.robust.scale import median_scale

_NEIGHBOURS = 8
_MISFIT_SPREADS = 5.0
_MISFIT_RATIO = 1.3
_HELD_SHARE = 0.04
_LEAST_HELD, _MOST_HELD = 5, 64


def neighbours(positions: Array) -> Array:
    """Each frame itself, or another at the same place, and those nearest to it."""
    return np.asarray(KDTree(positions).query(positions, min(_NEIGHBOURS + 1, len(positions)))[1])


def local_medians(values: Array, positions: Array, among: Array) -> Array:
    """At each position, the median over the nearest frames `among` those marked."""
    count = min(_NEIGHBOURS + 1, int(among.sum()))
    nearest = KDTree(positions[among]).query(positions, list(range(1, count + 1)))[1]
    return np.asarray(np.median(values[among][nearest], axis=1))


def plausible(brightness: Array, positions: Array) -> Array:
    """The frames whose light is within a factor 2 of the usual, or is led up to by neighbours'.

    A specimen that absorbs dims the frames little by little, as the probe moves on to it. A shutter
    or a lost beam does so at once.
    """
    usual = np.median(brightness[brightness > 0])
    near = neighbours(positions)
    own, other = brightness[:, None], brightness[near]
    first, second = np.nonzero(abs(own - other) <= np.maximum(np.maximum(own, other), usual) / 2)
    links = coo_array((np.ones(len(first)), (first, near[first, second])), (len(near),) * 2)
    _, groups = connected_components(links, directed=False)
    is_usual = abs(brightness - usual) <= np.maximum(brightness, usual) / 2
    return np.asarray(np.isin(groups, groups[is_usual]) & (brightness > 0))


def misfit_limits(misfits: Array, positions: Array, trusted: Array, slack: float) -> Array:
    """Past these a frame fits worse than the whole scan does, and worse than its neighbours.

    A part of the specimen that scatters more is fitted later and less well, and must not be lost.
    So is the scan's rim, for which a frame's square may always be `slack` over the others'.
    """
    among = trusted & (misfits > 0)
    if not among.any():
        return np.full(len(misfits), np.inf)
    logs = np.log(misfits)
    usual, local = np.median(logs[among]), local_medians(logs, positions, among)
    spread = median_scale(np.abs(logs - usual)[among])
    margin = max(_MISFIT_SPREADS * spread, np.log(_MISFIT_RATIO))
    others = np.exp(np.where(trusted, np.maximum(local, usual), usual))
    return np.asarray(np.maximum(others * np.exp(margin), np.sqrt(others**2 + slack * trusted)))


def held_back(contrast: Array, positions: Array, trusted: Array) -> Array:
    """Frames well inside the scan and far apart, from the half that shows most of the specimen."""
    near = neighbours(positions)
    offsets = positions[near] - positions[:, None]
    lopsided = np.linalg.norm(offsets.mean(axis=1), axis=1) / np.linalg.norm(offsets, axis=2).mean(
        1
    )
    shown = local_medians(contrast, positions, trusted)
    fair = trusted & (
        np.nan_to_num(lopsided) <= np.nanquantile(np.nan_to_num(lopsided)[trusted], 0.6)
    )
    candidates = np.flatnonzero(fair & (shown >= np.median(shown[fair])))
    count = np.clip(round(_HELD_SHARE * trusted.sum()), _LEAST_HELD, _MOST_HELD)
    chosen = [candidates[shown[candidates].argmax()]]
    distances = np.full(len(candidates), np.inf)
    while len(chosen) < min(count, len(candidates), trusted.sum() // 8):
        gaps = np.linalg.norm(positions[candidates] - positions[chosen[-1]], axis=1)
        distances = np.minimum(distances, gaps)
        chosen.append(candidates[distances.argmax()])
    return np.isin(np.arange(len(positions)), chosen)
