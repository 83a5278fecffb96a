"""Moved to `noise.scale`."""

from streamsolve.steppers.noise.scale import core_scale, spread

__all__ = ["core_scale", "spread"]
