"""How firmly the rows that fit hold z in place, and where a refit on them would take it.

Near z the moduli are linear in the real unknowns. Their Gram matrix answers both questions. Where
it does not fit, a random probe is projected onto the rows: it vanishes only if they determine z.
"""

from dataclasses import dataclass, field

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.steps.rules import project_out
from streamsolve.steppers.phase.units import Measured, Units, phase_of
from streamsolve.steppers.rows import kernel_rows

_GRAM_COPIES = 6
"""The sum, its factor, and room for the witnesses and a piece of rows."""
_MAX_GRAM_SIDE = 3000
"""Past it, the Gram matrix costs more than the solve."""
_MAX_INFLATION = 1e11
"""Of the inverse's trace. Past it, the matrix is singular but for rounding."""
_LINKED_WITNESSES = 48
"""A group that holds a tenth of the rows is missing from so many in one case of 150."""
_ALONE = 1 - 1e-6
"""A row of leverage 1 determines some direction by itself."""
_DARK = 0.03
"""A modulus. The noise of a darker row is far above the others', so it must not count for more."""
_PROBE_GONE = 1e-3
"""Of the share that a free direction would hold of a random probe, were it typical."""
_PROBE_ROWS_PER_UNKNOWN = 2000
"""On independent columns the probe is gone after about 20."""


@dataclass(frozen=True)
class Refit:
    move: float
    explained: float
    """The share of the squared residuals that it would remove."""
    inflation: float
    """The variance of z over what real, independent columns of equal size would give."""


@dataclass
class Curvature:
    gradient: Array
    gram: Array | None
    probe: Array | None
    most_witnesses: int
    witnesses: list[Array] = field(default_factory=list)
    """Some of the rows in the Gram matrix; all of a small system's."""
    energy: float = 0.0
    rows: int = 0
    first_explained: float | None = None
    """Of the probe's first round, in which no row counts twice."""
    background: Array | None = None
    """The Gram matrix's row for a fitted background, which is one more unknown."""

    @classmethod
    def empty(
        cls, problem: Problem, columns: Array, probe: Array, has_background: bool
    ) -> "Curvature":
        side = len(columns) * (2 if probe.dtype.kind == "c" else 1)
        fits = _GRAM_COPIES * 8 * side**2 <= problem.memory and side <= _MAX_GRAM_SIDE
        gram = np.zeros((side, side)) if fits else None
        witnesses = max(_LINKED_WITNESSES, min(problem.memory // 12, 1_000_000) // (8 * side + 8))
        row = np.zeros(side + 1) if has_background else None
        return cls(np.zeros_like(probe), gram, None if fits else probe, witnesses, background=row)

    def add(self, units: Units, block: Block, rows: Array, seen: Measured, columns: Array) -> None:
        weight, phases = np.sqrt(seen.weight), phase_of(seen.u)
        gaps, gain = (np.abs(seen.u) - seen.amplitude) * weight, seen.gain * weight
        self.gradient += units.combined(block, rows, gaps * phases * gain)
        self.energy += float(gaps @ gaps)
        self.rows += len(rows)
        if self.probe is not None:
            probe = self.probe / units.columns
            project_out(kernel_rows(block.A), rows, phases, units.columns**-2, probe)
            self.probe = probe * units.columns
            return
        assert self.gram is not None
        jacobian = units.dense(block, rows, gain, columns)
        if phases.dtype.kind == "c":
            jacobian = (jacobian.conj() * phases[:, None]).view(float)
        if room := self.most_witnesses - sum(map(len, self.witnesses)):
            self.witnesses.append(jacobian[:room].copy())
        self.gram += jacobian.T @ jacobian
        if self.background is not None:
            # A constant in the intensity moves the modulus in proportion to 1 / |u|.
            own = gain * seen.gain / np.maximum(np.abs(seen.u), _DARK)
            own = own if phases.dtype.kind == "c" else own * phases
            self.background += np.append(own @ jacobian, own @ own)

    def may_yet_settle(self) -> bool:
        if self.probe is None:
            return False
        return 0 < self.rows < _PROBE_ROWS_PER_UNKNOWN * len(self.probe.view(float))

    def refit(self, z: Array, columns: Array, unmet: Array) -> Refit | None:
        """None if the rows so far leave z free in some direction."""
        parts = 2 if z.dtype.kind == "c" else 1
        # The curvature along any real unknown, were the columns independent.
        even = max(self.rows, 1) / parts
        energy = self.energy or 1.0
        left_out = np.delete(self.gradient, columns)
        missed = np.vdot(left_out, left_out).real / even / energy - len(left_out) / even
        used = self.gradient[columns].view(float)
        if self.gram is None:
            if self.first_explained is None:
                self.first_explained = float(used @ used / even / energy + max(missed, 0))
            return self._by_probe(z, unmet, self.first_explained)
        matrix = self.gram / even
        idle = np.flatnonzero(np.repeat(np.isin(columns, unmet), parts))
        matrix[idle, idle] = 1
        if parts == 2 and z.any():
            turn = (1j * z[columns]).view(float) / np.linalg.norm(z)
            for row, entry in zip(matrix, turn, strict=True):
                row += entry * turn
        root = _inverse_root(matrix)
        if root is None or not self.rows:
            return None
        self.witnesses = [np.concatenate(self.witnesses)]
        if _leaves_a_sign_free(self.witnesses[0], root, even):
            return None
        white = root @ used / even
        trace = np.vdot(root.T, root.T)
        if self.background is not None:
            # By Schur's complement, z varies also in the direction that mimics a background.
            shared = root @ self.background[:-1] / even
            mimic, rest = shared @ root, self.background[-1] / even - shared @ shared
            if not mimic @ mimic < _MAX_INFLATION * rest:
                return None
            trace += mimic @ mimic / rest
        # A sample's inverse is larger than the whole source's, which the audit allows for itself.
        inflation = trace / len(root) * max(1 - len(root) / self.rows, 0.1)
        explained = white @ white * even / energy + max(missed, 0)
        return Refit(
            float(np.linalg.norm(white @ root)), float(explained), float(inflation * parts)
        )

    def _by_probe(self, z: Array, unmet: Array, explained: float) -> Refit | None:
        assert self.probe is not None
        left, turn = self.probe.copy(), z.copy()
        left[unmet] = turn[unmet] = 0
        if z.dtype.kind == "c" and turn.any():
            left -= 1j * turn * np.vdot(turn, left).imag / np.vdot(turn, turn).real
        unknowns, size = len(left.view(float)), max(float(np.linalg.norm(left)), 1e-12)
        if size > _PROBE_GONE / np.sqrt(unknowns):
            return None
        # On independent columns its square shrinks by 1 / unknowns a row.
        slowness = max(1.0, self.rows / unknowns / (-2 * np.log(size)))
        move = np.sqrt(explained * self.energy / self.rows * slowness)
        return Refit(float(move), explained, float(slowness * unknowns / len(z)))


def _leaves_a_sign_free(rows: Array, root: Array, even: float) -> bool:
    """Whether one row, or a group of rows, sees a part of z that no other does, in any basis."""
    white = rows @ root.T
    if (np.einsum("ij,ij->i", white, white) > _ALONE * even).any():
        return True
    if not rows[:_LINKED_WITNESSES].all():
        # `Structure` links rows that have zeros, by their pattern.
        return False
    white = white[:_LINKED_WITNESSES]
    white /= np.linalg.norm(white, axis=1, keepdims=True)
    linked = np.abs(white @ white.T) > 1e-5
    reached = linked[0]
    for _ in range(4):
        reached = linked[reached].any(axis=0)
    return not reached.all()


def _inverse_root(matrix: Array) -> Array | None:
    """`L⁻¹` for `matrix = L Lᵀ`; None if it is singular to rounding."""
    from scipy.linalg import lapack

    if not len(matrix):
        return None
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        return None
    root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return root if np.vdot(root.T, root.T) < _MAX_INFLATION else None
