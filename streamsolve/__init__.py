"""Solve tall systems whose rows may be corrupt, larger than memory, or endless.

The names in `__all__` are the public surface. They load on first use, so that importing the
package, and `streamsolve --help`, stay quick.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamsolve._errors import StreamsolveError as StreamsolveError
    from streamsolve.engine.solve import resume as resume
    from streamsolve.engine.solve import solve as solve
    from streamsolve.live.online import Online as Online
    from streamsolve.results.findings import Status as Status
    from streamsolve.results.result import Result as Result
    from streamsolve.sources.opening import open as open
    from streamsolve.sources.optics.coded import CodedDiffraction as CodedDiffraction
    from streamsolve.sources.optics.ptychography import Ptychography as Ptychography
    from streamsolve.steppers.linear.auto import Auto as Auto
    from streamsolve.steppers.linear.quantile_rk import QuantileRK as QuantileRK
    from streamsolve.steppers.linear.quantile_sgd import QuantileSGD as QuantileSGD
    from streamsolve.steppers.phase.auto import Phase as Phase
    from streamsolve.steppers.phase.papers.huber_half import HuberHalf as HuberHalf
    from streamsolve.steppers.phase.papers.median import MedianRWF as MedianRWF
    from streamsolve.steppers.phase.papers.median import MedianTWF as MedianTWF
    from streamsolve.steppers.phase.papers.single_index import SingleIndex as SingleIndex
    from streamsolve.steppers.phase.papers.tanh import RTanhWF as RTanhWF
    from streamsolve.steppers.phase.papers.tanh import RTanhWFL as RTanhWFL
    from streamsolve.steppers.phase.papers.tanh import TanhWFL as TanhWFL
    from streamsolve.steppers.phase.papers.tanh import TanhWFQ as TanhWFQ

_HOMES = {
    "Auto": "steppers.linear.auto",
    "CodedDiffraction": "sources.optics.coded",
    "HuberHalf": "steppers.phase.papers.huber_half",
    "MedianRWF": "steppers.phase.papers.median",
    "MedianTWF": "steppers.phase.papers.median",
    "Online": "live.online",
    "Phase": "steppers.phase.auto",
    "Ptychography": "sources.optics.ptychography",
    "QuantileRK": "steppers.linear.quantile_rk",
    "QuantileSGD": "steppers.linear.quantile_sgd",
    "RTanhWF": "steppers.phase.papers.tanh",
    "RTanhWFL": "steppers.phase.papers.tanh",
    "Result": "results.result",
    "SingleIndex": "steppers.phase.papers.single_index",
    "Status": "results.findings",
    "StreamsolveError": "_errors",
    "TanhWFL": "steppers.phase.papers.tanh",
    "TanhWFQ": "steppers.phase.papers.tanh",
    "open": "sources.opening",
    "resume": "engine.solve",
    "solve": "engine.solve",
}

__all__ = list(_HOMES)
__version__ = "0.1.0"

# A pickled `Online` or `Status` of release 0.1 names the module that its class was in.
sys.modules.update(
    {f"{__name__}.engine.{old}": sys.modules[__name__] for old in ("online", "result")}
)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
