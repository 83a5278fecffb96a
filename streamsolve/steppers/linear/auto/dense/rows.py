"""The kernels of a pass that take each row by itself: its weight, its vote, and its lot."""

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.robust.leverage import FAR, mallows_weight
from streamsolve.steppers.robust.loss import bisquare_root, bisquare_slope, huber_weight
from streamsolve.steppers.robust.usable import is_usable
from streamsolve.steppers.rows import Rows, abs2, entry, entry_range, uniform_keys

MOST_IMPORTANCE = 1e6
_LOOKED_AT_ONCE = 128


@kernel
def weigh(
    products: Array,
    b: Array,
    lengths: Array,
    levels: Array,
    rules: Array,
    stuck: Array,
    is_huber: bool,
    sums: Array,
) -> tuple[Array, Array]:
    """Add to `sums`. Returns ψ, and each row's verdict: 1, -1, or 0 if it is unusable."""
    psi, verdicts = np.empty(b.shape, products.dtype), np.empty(b.shape, np.float32)
    even = np.empty(len(lengths))
    for k in range(len(b)):
        if levels.shape[1] == 1:
            even.fill(levels[k, 0])
        own = even if levels.shape[1] == 1 else levels[k]
        found = _weigh_side(
            products[k], b[k], lengths, own, rules[:, k], stuck[k], is_huber, psi[k], verdicts[k]
        )
        for at, total in enumerate(found):
            sums[at, k] += total
    return psi, verdicts


@kernel
def _weigh_side(
    predicted: Array,
    b: Array,
    lengths: Array,
    levels: Array,
    rules: Array,
    stuck: complex,
    is_huber: bool,
    psi: Array,
    verdicts: Array,
) -> tuple[float, ...]:
    """The loop has no branch, so that it runs on several rows at once."""
    scale, width, cut, rounding, reach, stuck_is_corrupt = rules
    corrupt = usable = inside = weights = slopes = squares = neighbours = 0.0
    is_complex = psi.itemsize > 8
    for i in range(len(b)):
        residual, length, level = b[i] - predicted[i], lengths[i], levels[i]
        slack = rounding * np.sqrt(min(max(length, 1.0), 1e12))
        size, is_stuck, inverse = abs(residual), b[i] == stuck, 1 / (level + 1e-300)
        is_used = is_usable(length, size, 1.0) & (not is_stuck)
        fits = (size <= cut * level + slack) & (size < np.inf)
        ratio = size / (width * level + slack + 1e-300) if is_used else 2.0
        mallows = mallows_weight(length, reach) if is_used else 0.0
        root, gain = bisquare_root(ratio, 1.0), scale * inverse
        weight = huber_weight(ratio, 1.0) if is_huber else root * root
        psi[i] = (residual if is_used else 0.0) * (mallows * weight * gain * inverse)
        verdicts[i] = (1.0 if fits else -1.0) if is_used else 0.0
        corrupt += (stuck_is_corrupt if is_stuck else 0.0) if fits else 1.0
        usable += 1.0 if is_used else 0.0
        inside += 1.0 if ratio < 1 else 0.0
        weights += mallows * gain * gain * (1.0 if is_huber else weight)
        slopes += mallows * gain * gain * (1.0 if is_huber else bisquare_slope(root, is_complex))
        squares += abs2(psi[i])
    later = psi[1:]
    for i in range(len(later)):
        neighbours += (later[i] * psi[i].conjugate()).real
    return 1.0 * len(b), corrupt, usable, inside, weights, slopes, squares, neighbours


@kernel
def drawn_rows(
    index: Array, lengths: Array, seed: int, rate: float, far_rate: float
) -> tuple[Array, Array]:
    """The rows that either reservoir may want, and their keys for each."""
    rows, keys, count = np.empty(len(index), np.int64), np.empty((2, len(index))), 0
    uniform = uniform_keys(index[: len(index) if rate or far_rate else 0], seed)
    for start in range(0, len(uniform), _LOOKED_AT_ONCE):
        # Few rows are wanted, and a loop with no branch is quick to find that none is.
        stop, wanted = min(start + _LOOKED_AT_ONCE, len(uniform)), 0
        some_keys, some_lengths = uniform[start:stop], lengths[start:stop]
        for i in range(stop - start):
            wanted += (some_keys[i] < rate) | (some_lengths[i] > FAR)
        for i in range(start, stop if wanted else 0):
            key, is_far = uniform[i], FAR < lengths[i] < np.inf
            if key < rate or is_far:
                rows[count], keys[0, count] = i, key
                keys[1, count] = key / min(lengths[i], MOST_IMPORTANCE) if is_far else np.inf
                count += 1
    return rows[:count], keys[:, :count]


@kernel
def count_votes(A: Rows, verdicts: Array, votes: Array, ones: int = 0) -> None:
    """Add to `votes`. With `ones`, a first column of them is meant but not given."""
    for k in range(len(verdicts)):
        counts = np.zeros((2, votes.shape[1] - ones))
        for i in range(verdicts.shape[1]):
            if verdicts[k, i]:
                side = 0 if verdicts[k, i] > 0 else 1
                votes[side, 0, k] += ones
                own, (start, stop) = counts[side], entry_range(A, i)
                for at in range(start, stop):
                    j, value = entry(A, i, at)
                    own[j] += value != 0
        for side in range(2):
            for j in range(counts.shape[1]):
                votes[side, ones + j, k] += counts[side, j]
