"""What some rows say about x: two matrix products for all the right-hand sides, and O(n) a row."""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Block, Matrix
from streamsolve.steppers.jit import kernel
from streamsolve.steppers.linear.auto.dense.reservoir import Draw, uniform_keys
from streamsolve.steppers.noise.model import Noise
from streamsolve.steppers.rows import Rows, abs2, entry, entry_range, kernel_rows

# The rows of `Weighed.sums`. The last four are weighted.
JUDGED, CORRUPT, USABLE, INSIDE, WEIGHT, SLOPE, SQUARES, NEIGHBOURS = range(8)
# The rows of `Weighing.rules`.
SCALE, WIDTH, CUT, ROUNDING, REACH, STUCK_IS_CORRUPT = range(6)
SKETCH_SIZE = 6
FAR = 20.0
"""In typical squared lengths, by the sketch. A Gaussian row of many columns never reaches it."""
RUNS = 64
_MOST_IMPORTANCE = 1e6


@dataclass
class Weighed:
    """Each array's last axis counts the right-hand sides."""

    sums: Array
    gradient: Array
    """`Σ ψ(r) ā`, in levels."""
    votes: Array
    """(2, n, k): for each column, the rows that touch it and are accepted, and that are not."""
    runs: dict[int, Array]
    """The gradient again, by runs of neighbouring rows."""
    draw: Draw

    def merge(self, other: "Weighed") -> None:
        self.sums += other.sums
        self.gradient += other.gradient
        self.votes += other.votes
        for run, gradient in other.runs.items():
            self.runs[run] = self.runs.get(run, 0) + gradient
        self.draw.merge(other.draw)


@dataclass(frozen=True)
class Weighing:
    vectors: Array
    """(n, k + 6): each x, and a sketch that gives a row's whitened length, with 1 for typical."""
    noises: list[Noise]
    rules: Array
    stuck: Array
    """NaN where no sensor is."""
    clips: bool
    """Huber's loss, which cannot trap x, in place of the bisquare."""
    counts_votes: bool
    run_rows: int
    """0 where neighbouring rows' noise is independent."""
    terms: Draw
    watched: Array
    """Columns whose rows are kept before any far ones."""
    seed: int

    def tally(self, block: Block) -> Weighed:
        if block.weights is not None and not block.weights.all():
            block = block.take(np.flatnonzero(block.weights))
        (n, count), A = (len(self.vectors), len(self.noises)), block.A
        sums, votes = np.zeros((8, count)), np.zeros((2, n if self.counts_votes else 0, count))
        with np.errstate(all="ignore"):
            products = np.ascontiguousarray(A @ self.vectors)
            known = np.ones(1) if block.weights is None else block.weights
            pulls, verdicts, lengths = weigh(
                products,
                block.b,
                self._levels(block, products),
                known,
                self.rules,
                self.stuck,
                self.clips,
                sums,
            )
            if self.counts_votes:
                count_votes(kernel_rows(A), verdicts, votes)
            if not (finite := lengths < np.inf).all():
                A = A.copy()
                _clear_rows(A, ~finite)
            runs = self._by_runs(A, pulls, block.index)
            gradient = sum(runs.values()) if runs else _adjoint(A, pulls)
        return Weighed(sums, np.array(gradient), votes, runs, self._draw(block, lengths))

    def _levels(self, block: Block, products: Array) -> Array:
        """One row of them serves for all, where it can."""
        if block.weights is None and all(noise.is_even for noise in self.noises):
            return np.array([[max(noise.scale, noise.floor) for noise in self.noises]])
        own = (
            it.levels(products[:, k], block.A, block.weights) for k, it in enumerate(self.noises)
        )
        return np.column_stack(list(own))

    def _by_runs(self, A: Matrix, pulls: Array, index: Array) -> dict[int, Array]:
        runs: dict[int, Array] = {}
        if self.run_rows and len(index):
            numbers = index // self.run_rows % RUNS
            edges = [0, *(np.flatnonzero(np.diff(numbers)) + 1), len(index)]
            for rows in map(slice, edges, edges[1:]):
                run = int(numbers[rows.start])
                runs[run] = runs.get(run, 0) + _adjoint(A[rows], pulls[rows])
        return runs

    def _draw(self, block: Block, lengths: Array) -> Draw:
        uniform, far = self.terms.uniform, self.terms.far.blank()
        if not uniform.capacity:
            return Draw(uniform.blank(), far)
        keys = uniform_keys(block.index, self.seed)
        if len(self.watched):
            lengths[abs(block.A[:, self.watched]).sum(axis=1) > 0] = _MOST_IMPORTANCE
        if (is_far := (lengths > FAR) & (lengths < np.inf)).any():
            importance = np.clip(lengths, 1, _MOST_IMPORTANCE)
            far = far.drawn_from(block, np.where(is_far, keys / importance, np.inf))
        return Draw(uniform.drawn_from(block, keys), far)


def _adjoint(A: Matrix, pulls: Array) -> Array:
    return np.asarray(pulls.conj().T @ A).conj().T


def _clear_rows(A: Matrix, rows: Array) -> None:
    """No weight can cancel a NaN."""
    if isinstance(A, np.ndarray):
        A[rows] = 0
    else:
        A.data[np.repeat(rows, np.diff(A.indptr))] = 0


@kernel
def weigh(
    products: Array,
    b: Array,
    levels: Array,
    known: Array,
    rules: Array,
    stuck: Array,
    clips: bool,
    sums: Array,
) -> tuple[Array, Array, Array]:
    """Fill `sums`. Returns ψ, each row's verdict (1, -1, or 0 if unusable), and its length."""
    rows, count = b.shape
    pulls, verdicts = np.empty((rows, count), products.dtype), np.empty((rows, count), np.int8)
    lengths, bend = np.empty(rows), 4.0 if products.itemsize == 8 else 2.0
    for i in range(rows):
        length = 0.0
        for s in range(SKETCH_SIZE):
            length += abs2(products[i, count + s])
        lengths[i] = length * known[min(i, len(known) - 1)]
    for k in range(count):
        scale, width, cut, rounding, reach, stuck_is_corrupt = rules[:, k]
        corrupt, usable, inside, weights, slopes, squares, neighbours = 0, 0, 0, 0.0, 0.0, 0.0, 0.0
        last = 0 * products[0, 0] if rows else 0.0
        for i in range(rows):
            level, length = levels[min(i, len(levels) - 1), k] + 1e-300, lengths[i]
            slack = rounding if length <= 1 else rounding * np.sqrt(min(length, 1e12))
            residual, is_stuck = b[i, k] - products[i, k], b[i, k] == stuck[k]
            size = abs(residual)
            is_usable = size < np.inf and 0 < length < np.inf and not is_stuck
            fits = size <= cut * level + slack and size < np.inf
            corrupt += not fits or (is_stuck and stuck_is_corrupt > 0)
            if not is_usable:
                pulls[i, k], verdicts[i, k] = 0, 0
                continue
            guard = 1.0 if length <= reach else (reach / length) ** 2
            # No branch on the residual: the processor could not guess which rows are corrupt.
            ratio = size / (width * level + slack)
            root = 1 - min(ratio, 1.0) ** 2
            weight = 1 / max(ratio, 1.0) if clips else root * root
            gain = scale / level
            pull = residual * (guard * weight * gain / level)
            pulls[i, k], verdicts[i, k] = pull, 2 * fits - 1
            usable += 1
            inside += ratio < 1
            weights += guard * gain * gain * (1.0 if clips else weight)
            slopes += guard * gain * gain * (1.0 if clips else weight - bend * root * (1 - root))
            squares += abs2(pull)
            neighbours += (pull * last.conjugate()).real
            last = pull
        sums[JUDGED, k], sums[CORRUPT, k], sums[USABLE, k], sums[INSIDE, k] = (
            rows,
            corrupt,
            usable,
            inside,
        )
        sums[WEIGHT, k], sums[SLOPE, k], sums[SQUARES, k], sums[NEIGHBOURS, k] = (
            weights,
            slopes,
            squares,
            neighbours,
        )
    return pulls, verdicts, lengths


@kernel
def count_votes(A: Rows, verdicts: Array, votes: Array) -> None:
    for k in range(verdicts.shape[1]):
        counts = np.zeros(votes.shape[:2])
        for i in range(len(verdicts)):
            if verdicts[i, k]:
                side = counts[0 if verdicts[i, k] > 0 else 1]
                start, stop = entry_range(A, i)
                for at in range(start, stop):
                    j, value = entry(A, i, at)
                    side[j] += value != 0
        for j in range(votes.shape[1]):
            votes[0, j, k], votes[1, j, k] = counts[0, j], counts[1, j]
