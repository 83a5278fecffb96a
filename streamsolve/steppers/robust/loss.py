"""The losses of M-estimation, as functions of a residual's size z ≥ 0 in noise levels.

A fit minimises Σ ρ(z). Its gradient has ψ = ρ′, its Hessian ψ′, and reweighted least squares the
weight w = ψ(z) / z. See Huber, "Robust estimation of a location parameter", and Maronna, Martin
and Yohai, "Robust statistics: theory and methods".

The plain functions take numbers or arrays, and can be called from kernels.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numba.extending import register_jitable

from streamsolve._block import Array
from streamsolve.steppers.jit import OPTIONS

HUBER_K = 1.345
CAUCHY_C = 2.385
BISQUARE_C = 4.685
EFFICIENCY = 0.95
"""With each of those, the fit has this share of least squares' efficiency on Gaussian noise."""
S_BISQUARE_C = 1.547
"""The mean of ρ on Gaussian noise is then half its bound, so an S-estimate withstands half the
rows being corrupt."""

_TINY = 1e-300


@register_jitable(**OPTIONS)
def huber_weight(z: Any, k: Any) -> Any:
    """min(1, k / z)."""
    return np.fmin(1.0, k / np.maximum(z, _TINY))


@register_jitable(**OPTIONS)
def bisquare_root(z: Any, c: Any) -> Any:
    """1 − (z/c)², and 0 from c on, or for NaN."""
    return np.fmax(1 - (z / np.maximum(c, _TINY)) ** 2, 0.0)


@register_jitable(**OPTIONS)
def bisquare_weight(z: Any, c: Any) -> Any:
    return bisquare_root(z, c) ** 2


@register_jitable(**OPTIONS)
def bisquare_slope(root: Any, is_complex: bool) -> Any:
    """ψ′, from `bisquare_root`. For a complex residual, its mean with w, the slope across."""
    return root * (3 * root - 2 if is_complex else 5 * root - 4)


@dataclass(frozen=True)
class Huber:
    """Quadratic up to k and linear beyond. It is convex. With k = ∞ it is least squares."""

    k: float = HUBER_K

    def rho(self, z: Array) -> Array:
        return np.asarray(self.psi(z) * (z - self.psi(z) / 2))

    def psi(self, z: Array) -> Array:
        return np.asarray(np.minimum(z, self.k))

    def psi_prime(self, z: Array) -> Array:
        return np.asarray(z <= self.k, float)

    def weight(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(huber_weight(z, self.k))


@dataclass(frozen=True)
class Bisquare:
    """Tukey's. It is flat beyond c, so a gross error has no influence, but it needs a start."""

    c: Any = BISQUARE_C
    """One number, or one for each row."""

    def rho(self, z: Array) -> Array:
        return np.asarray(self.c**2 / 6 * (1 - self.weight(z) ** 1.5))

    def psi(self, z: Array) -> Array:
        return np.asarray(np.minimum(z, self.c) * self.weight(z))

    def psi_prime(self, z: Array, is_complex: bool = False) -> Array:
        return np.asarray(bisquare_slope(np.sqrt(self.weight(z)), is_complex))

    def weight(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(bisquare_weight(z, self.c))


@dataclass(frozen=True)
class Cauchy:
    """Its weights fall as 1 / z² and never reach 0, so it singles out the worst of a few rows in
    a few steps, where Huber's takes dozens, and yet no row is ever lost for good.
    """

    c: float = CAUCHY_C

    def rho(self, z: Array) -> Array:
        return np.asarray(self.c**2 / 2 * np.log1p((z / self.c) ** 2))

    def psi(self, z: Array) -> Array:
        return np.asarray(z * self.weight(z))

    def psi_prime(self, z: Array) -> Array:
        return np.asarray(self.weight(z) * (2 * self.weight(z) - 1))

    def weight(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.c**2 / (self.c**2 + z * z))


@dataclass(frozen=True)
class Hampel:
    """Least squares up to a and Huber's up to b, from where ψ falls straight to 0 at c."""

    a: float
    b: float
    c: float

    def weight(self, z: Array) -> Array:
        return np.asarray(Huber(self.a).weight(z) * np.clip((self.c - z) / (self.c - self.b), 0, 1))


Loss: TypeAlias = Huber | Bisquare | Cauchy | Hampel
LEAST_SQUARES = Huber(np.inf)
