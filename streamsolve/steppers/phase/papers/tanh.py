"""Wirtinger flows that weight each row by how sure its sign is, and so need few rows.

Luo and Zhang, "Solving random systems of quadratic equations with tanh Wirtinger flow". The full
forms are the paper's, with its factor 2 in the step, and do not resist outliers. The stochastic
forms also drop rows by the window's median.
"""

from typing import ClassVar

from streamsolve.steppers.phase.method import DenseMethod
from streamsolve.steppers.phase.starts.spectral import StartName
from streamsolve.steppers.phase.steps import rules
from streamsolve.steppers.phase.steps.flow import FlowRule
from streamsolve.steppers.phase.steps.sweep import SweepRule


def _paper_flow(rule: int, step: float) -> FlowRule:
    return FlowRule(rule, 2 * step, momentum=0.9, patience=150, search_steps=1500)


class _TanhMethod(DenseMethod):
    _starts: ClassVar[tuple[StartName, ...]] = ("optimal", "tanh")
    _full_up_to: ClassVar[float] = 6


class TanhWFL(_TanhMethod):
    """Settings of the method `tanh-wfl`: `batch`, `start` and `amplitudes`."""

    name: ClassVar[str] = "tanh-wfl"
    _flow: ClassVar[FlowRule] = _paper_flow(rules.TANH_WFL, 0.02)
    _sweep: ClassVar[SweepRule] = SweepRule(rules.TANH_WFL, step=1.0, threshold=3.0)


class TanhWFQ(_TanhMethod):
    """Settings of the method `tanh-wfq`: `batch`, `start` and `amplitudes`."""

    name: ClassVar[str] = "tanh-wfq"
    _flow: ClassVar[FlowRule] = _paper_flow(rules.TANH_WFQ, 0.02)
    _sweep: ClassVar[SweepRule] = SweepRule(rules.TANH_WFQ, step=1.0, threshold=3.0)


class RTanhWFL(_TanhMethod):
    """Settings of the method `rtanh-wfl`: `batch`, `start` and `amplitudes`."""

    name: ClassVar[str] = "rtanh-wfl"
    _flow: ClassVar[FlowRule] = _paper_flow(rules.RTANH_WFL, 0.2)
    _sweep: ClassVar[SweepRule] = SweepRule(rules.RTANH_WFL, step=1.0, threshold=3.0)


class RTanhWF(_TanhMethod):
    """Settings of `rtanh-wf`, which is `rtanh-wfl` with the amplitudes left unweighted."""

    name: ClassVar[str] = "rtanh-wf"
    _flow: ClassVar[FlowRule] = _paper_flow(rules.RTANH_WF, 0.2)
    _sweep: ClassVar[SweepRule] = SweepRule(rules.RTANH_WF, step=1.0, threshold=3.0)
