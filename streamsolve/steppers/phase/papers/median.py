"""Wirtinger flows that drop each row whose residual is far above the median.

Zhang, Chi and Liang, "Median-truncated nonconvex approach for phase retrieval with outliers".
The full forms have the paper's constants. One row at a time needs tighter thresholds.
"""

from typing import ClassVar

from streamsolve.steppers.phase.method import DenseMethod
from streamsolve.steppers.phase.starts.spectral import StartName
from streamsolve.steppers.phase.steps import rules
from streamsolve.steppers.phase.steps.flow import FlowRule
from streamsolve.steppers.phase.steps.sweep import SweepRule


class _MedianMethod(DenseMethod):
    _starts: ClassVar[tuple[StartName, ...]] = ("optimal", "median", "tanh")
    _full_up_to: ClassVar[float] = 4


class MedianRWF(_MedianMethod):
    """Settings of `median-rwf`, which fits amplitudes: `batch`, `start`, `amplitudes`."""

    name: ClassVar[str] = "median-rwf"
    _flow: ClassVar[FlowRule] = FlowRule(rules.RWF, step=0.8, threshold=5, patience=50)
    _sweep: ClassVar[SweepRule] = SweepRule(rules.RWF, step=1.0, threshold=2.0)


class MedianTWF(_MedianMethod):
    """Settings of `median-twf`, which fits intensities: `batch`, `start`, `amplitudes`."""

    name: ClassVar[str] = "median-twf"
    _flow: ClassVar[FlowRule] = FlowRule(rules.TWF, step=0.4, threshold=12, patience=50)
    _sweep: ClassVar[SweepRule] = SweepRule(rules.TWF, step=0.4, threshold=4.0)
