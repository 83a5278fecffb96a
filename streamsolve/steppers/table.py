"""The table of methods. A new method is one module, and one line here."""

from importlib import import_module
from typing import TYPE_CHECKING

from streamsolve._errors import StreamsolveError

if TYPE_CHECKING:
    from streamsolve.steppers.base import Method

DEFAULT_METHOD = "auto"

# Modules load on first use, so the command line can list the names without Numba.
METHODS = {
    "auto": "linear.auto:Auto",
    "quantile-rk": "linear.quantile_rk:QuantileRK",
    "quantile-sgd": "linear.quantile_sgd:QuantileSGD",
    "rk": "linear.rk:RK",
    "phase": "phase.auto:Phase",
    "median-twf": "phase.papers.median:MedianTWF",
    "median-rwf": "phase.papers.median:MedianRWF",
    "tanh-wfl": "phase.papers.tanh:TanhWFL",
    "tanh-wfq": "phase.papers.tanh:TanhWFQ",
    "rtanh-wfl": "phase.papers.tanh:RTanhWFL",
    "rtanh-wf": "phase.papers.tanh:RTanhWF",
    "huber-half": "phase.papers.huber_half:HuberHalf",
    "single-index": "phase.papers.single_index:SingleIndex",
}


def method_named(name: str) -> type["Method"]:
    if not isinstance(name, str) or name not in METHODS:
        raise StreamsolveError(f"There is no method {name!r}. Choose from: {', '.join(METHODS)}.")
    module, _, settings = METHODS[name].partition(":")
    method: type[Method] = getattr(import_module(f"{__package__}.{module}"), settings)
    return method
