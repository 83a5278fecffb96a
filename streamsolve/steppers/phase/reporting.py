"""An iterate in the user's units: x, its residual, and which rows are corrupt."""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem, Report
from streamsolve.steppers.phase.audit.evidence import TYPICAL_SUM, fits, noise_of
from streamsolve.steppers.phase.iterate import HOPELESS, Iterate, Misfit, fit_floor
from streamsolve.steppers.phase.units import Units


@dataclass
class Shown:
    problem: Problem
    it: Iterate

    @property
    def x(self) -> Array:
        return self.it.units.to_x(self.it.z)[:, None]

    @property
    def residual(self) -> float:
        units = self.it.units
        return self.it.residual * (TYPICAL_SUM if units.squared else 1) * units.b_unit

    def report(self) -> Report:
        it, units, floor = self.it, self.it.units, fit_floor(self.problem, self.it.target)
        with np.errstate(all="ignore"):
            noise = it.noise if it.recent is None else noise_of(it.recent)
        report = Report(_Judge(units, it.z, noise, floor), [np.nan], [np.nan])
        if noise is None:
            return report
        report.scale = [(noise.intensity if units.squared else noise.amplitude) * units.b_unit]
        report.outlier_fraction = [noise.outlier_fraction]
        if it.finding:
            report.warnings += it.finding.warnings
        elif it.residual >= HOPELESS:
            report.warnings.append("x does not fit the latest rows.")
        if noise.camera is not None:
            report.noise = ["none" if it.residual <= floor else noise.camera.describe(1.0)]
        return report


@dataclass(frozen=True)
class _Judge:
    """A row is corrupt if it does not fit z, or it is not finite."""

    units: Units
    z: Array
    noise: Misfit | None
    """None before there is a fit. Only rows that no x could fit are then corrupt."""
    floor: float

    def __call__(self, block: Block) -> tuple[Array, Array]:
        units, rows = self.units, np.arange(len(block))
        with np.errstate(all="ignore"):
            seen = units.measure(block, rows, self.z)
            clean = seen.usable
            if self.noise is not None:
                clean = fits(seen, units.readings(block, rows), self.noise, self.floor)
            sizes, b = np.abs(block.A @ units.to_x(self.z)), block.b[:, 0]
            says_nothing = seen.blank & (b == 0)
            predicted = sizes**2 + units.background
            residual = b - (predicted if units.squared else np.sqrt(np.maximum(predicted, 0)))
        return residual[:, None], ~(clean | says_nothing)[:, None]
