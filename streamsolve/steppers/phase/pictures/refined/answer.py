"""What a refinement holds, and the answer that it would give if it were stopped now."""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from streamsolve._block import Array
from streamsolve._frames import Refinement
from streamsolve.steppers.base import Problem, Report
from streamsolve.steppers.phase.pictures.refined import verdict
from streamsolve.steppers.phase.pictures.refined.detector import Detector
from streamsolve.steppers.phase.pictures.refined.fit.model import Fit
from streamsolve.steppers.phase.pictures.refined.resolution import half_period
from streamsolve.steppers.phase.pictures.refined.review import ScanJudge
from streamsolve.steppers.phase.pictures.refined.start.opening import Setup
from streamsolve.steppers.phase.pictures.reports import first_picture, unstarted_report


@dataclass
class Work:
    setup: Setup | None = None
    detector: Detector | None = None
    fit: Fit | None = None
    margin: Array = field(default_factory=lambda: np.zeros(2, int))
    """Where x begins in the fit's picture."""
    level: float = np.nan
    """The misfit in the last whole pass."""
    outlier_fraction: float = np.nan
    rings: Array = field(default_factory=lambda: np.zeros((0, 3)))

    def crop(self, sides: tuple[int, ...]) -> tuple[slice, ...]:
        return tuple(slice(at, at + side) for at, side in zip(self.margin, sides, strict=True))


@dataclass(frozen=True)
class Answer:
    problem: Problem
    work: Work

    @property
    def x(self) -> Array:
        fit, sides = self.work.fit, self.problem.shape.picture
        if fit is None or sides is None:
            return first_picture(self.problem)
        return fit.z[self.work.crop(sides)].astype(complex).reshape(-1, 1)

    @property
    def residual(self) -> float:
        """Of a reading of the mean size."""
        return 2 * self.work.level * (self.work.detector.unit if self.work.detector else 1)

    def report(self) -> Report:
        work, sides = self.work, self.problem.shape.picture
        setup, detector, fit = work.setup, work.detector, work.fit
        if setup is None or detector is None or fit is None or sides is None:
            return unstarted_report()
        bad = ~fit.trusted if np.isnan(work.level) else ~fit.fitting
        bad_pixels = np.argwhere(detector.as_stored(~detector.good & ~detector.given)[0])
        # The documented far field has NumPy's transform, which is not unitary.
        scale = detector.unit / (detector.pattern.size if detector.transfer is None else 1)
        refinement = Refinement(
            probe=fft.ifft2(fit.probe.astype(complex), norm="ortho") * np.sqrt(scale),
            positions=fit.positions - work.margin,
            corrections=fit.positions - fit.given,
            light=fit.light[work.crop(sides)],
            pixel=setup.pixel,
            bad_pixels=bad_pixels,
            bad_frames=np.flatnonzero(bad),
            ring_correlation=work.rings,
            resolution=half_period(work.rings),
        )
        report = Report(ScanJudge(detector, fit, bad), [self.residual], [work.outlier_fraction])
        report.noise = ["photon counts" if detector.photon_noise else "as of photons"]
        report.background = [detector.background * detector.unit]
        report.warnings = verdict.warnings(bad_pixels, refinement.bad_frames, detector)
        report.refinement, unlit = refinement, np.ones(fit.z.shape, bool)
        height, width = detector.pattern.shape
        for i, j in np.round(fit.positions[~bad]).astype(int).tolist():
            unlit[i : i + height, j : j + width] = False
        # A margin is always unlit, so that is worth no warning.
        report.unknown = unlit[work.crop(sides)].reshape(-1, 1)
        return report
