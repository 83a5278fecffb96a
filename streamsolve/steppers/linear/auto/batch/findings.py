"""What quick fits say of x, of its errors, and of how far it can be trusted."""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.linear.auto.batch.quick import Batch, Fits
from streamsolve.steppers.linear.auto.judge import rounding_level, rounding_noise
from streamsolve.steppers.linear.auto.sample.diagnosis import TOUCHING, explained_by
from streamsolve.steppers.linear.auto.sample.repair import LONE
from streamsolve.steppers.robust.loss import EFFICIENCY
from streamsolve.steppers.robust.model import CUT, Noise
from streamsolve.steppers.robust.scale import TAIL_ROWS, few_rows_cut, last_alarms, tail_cut
from streamsolve.steppers.robust.verdict import Evidence

_NOISE = {heavy: Noise(1.0, heavy_tails=heavy).describe() for heavy in (False, True)}


@dataclass(frozen=True)
class Findings:
    """Most fields are those of `Evidence`, with a row for each right-hand side."""

    x: Array
    stderr: Array
    cut: Array
    is_exact: Array
    heavy_tails: Array
    share: Array
    explained: Array
    rows_per_unknown: Array
    undetermined: Array
    contested: Array
    contested_share: Array
    lone_rows: Array
    is_abandoned: Array
    """All the rows that could settle some unknown are rejected."""

    @classmethod
    def of(cls, batch: Batch, fits: Fits) -> "Findings":
        design, rows, R = batch.design, batch.design.rows, batch.residuals(fits.Y)
        sizes, usable = batch.sizes(R), batch.usable.sum(axis=1)
        inside = sizes <= fits.widths
        accepted, signal = inside.sum(axis=1), batch.signal(batch.B, inside)
        magnitude, rounding = (
            np.sum(values * inside, axis=1) / accepted
            for values in (batch.magnitudes(fits.Y), batch.roundings(fits.Y))
        )
        is_exact = fits.scale <= rounding_level(magnitude, rounding, signal)
        cut, heavy_tails = _cuts(sizes / fits.scale[:, None], batch.rank, is_exact)

        ours = batch.signal(batch.B - R, inside)
        explained = explained_by(ours / fits.scale, signal / fits.scale, batch.rank / accepted)
        is_level = (batch.rank == 1) & (ours <= rounding_level(magnitude, rounding, signal))

        inverse = design.inverse(inside * fits.trust)
        variances = inverse.variances
        undetermined = is_open = np.isnan(variances)
        if is_open.any():
            undetermined = np.isnan(design.inverse(1.0 * batch.usable).variances)
        move = fits.rival - fits.Y
        effects = np.abs(move @ rows.whitening.forward.T) * np.abs(rows.A).max(axis=0)
        contested = _is_large(effects) & ~undetermined
        touching = _is_large(np.abs(move @ rows.Z.T))
        stderr = np.sqrt(variances / EFFICIENCY) * fits.scale[:, None]
        return cls(
            fits.Y @ rows.whitening.forward.T,
            np.where(contested, np.nan, stderr),
            cut,
            is_exact,
            heavy_tails,
            accepted / usable,
            np.where(is_exact | is_level, 1.0, explained),
            accepted / batch.rank,
            undetermined,
            contested,
            np.sum(touching & batch.usable, axis=1) / usable,
            np.sum(inverse.leverage * inside * fits.trust > LONE, axis=1),
            np.asarray((is_open & ~undetermined).any(axis=1)),
        )

    def evidence(self, k: int) -> Evidence:
        return Evidence(
            float(self.share[k]),
            float(self.explained[k]),
            float(self.rows_per_unknown[k]),
            undetermined=self.undetermined[k].nonzero()[0],
            contested=self.contested[k].nonzero()[0],
            contested_share=float(self.contested_share[k]),
            lone_rows=int(self.lone_rows[k]),
        )

    def noise(self, k: int) -> str:
        return "none" if self.is_exact[k] else _NOISE[bool(self.heavy_tails[k])]


def _is_large(effects: Array) -> Array:
    return np.asarray(effects > TOUCHING * effects.max(axis=1, keepdims=True))


def _cuts(ratios: Array, rank: Array, is_exact: Array) -> tuple[Array, Array]:
    """As `last_cut` gives them, and where heavy tails have widened them."""
    spare = (ratios <= CUT).sum(axis=1) - rank
    usual = np.maximum(few_rows_cut(spare), CUT)
    cut = np.minimum(few_rows_cut(spare, last_alarms(ratios.shape[1])), usual)
    in_tail = ((ratios > cut[:, None]) & (ratios < 3 * cut[:, None])).sum(axis=1)
    for k in np.flatnonzero(in_tail >= TAIL_ROWS):
        cut[k] = tail_cut(ratios[k][np.isfinite(ratios[k])], cut[k])
    return np.where(is_exact, rounding_noise(0.0).cut, cut), cut > usual
