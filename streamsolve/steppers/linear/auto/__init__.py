"""The default method."""

from typing import ClassVar

from streamsolve.steppers.linear.quantile_rk import QuantileRK


class Auto(QuantileRK):
    name: ClassVar[str] = "auto"
