"""A block's `A` where its rows are the pixels of diffraction patterns."""

from dataclasses import dataclass, replace

import numpy as np

from streamsolve._block import Array


@dataclass(frozen=True)
class FrameRows:
    """Frame k is `abs(fft2(lights[k] * x[i:i+h, j:j+w]))**2`, where `i, j = corners[k]`.

    A signal of one dimension is a picture of one line.
    """

    lights: Array
    """(frames, h, w), or (1, h, w) for a probe that all frames share."""
    corners: Array
    numbers: Array
    """Of the frames in the source."""
    centered: bool
    """For messages: the lights already carry the tilt that moves the zero frequency."""
    whole: bool = True
    """False for scattered rows, from which no frame can be transformed."""

    def __getitem__(self, rows: Array) -> "FrameRows":
        return replace(self, whole=False)

    def identity(self) -> list[Array]:
        return [self.lights, self.corners]


@dataclass(frozen=True)
class Scan:
    """What is known of a scan whose probe and positions are to be refined."""

    frame: tuple[int, ...]
    positions: Array
    """(frames, 2): each window's corner, in the pixels of x."""
    guess: Array | None = None
    """Of the probe: (modes, h, w)."""
    transfer: Array | None = None
    centered: bool = False
    mask: Array | None = None
    """The detector's pixels that are known to be bad."""
    pixel: tuple[float, float] | None = None
    """The height and width of a pixel of x, in metres. Only a CXI file gives them."""


def reach(frame: tuple[int, ...]) -> int:
    """The pixels that are kept free round a scan, for positions that move."""
    return max(4, max(frame) // 12)


@dataclass(frozen=True)
class ScanRows:
    """Some frames of a `Scan`."""

    scan: Scan
    numbers: Array
    whole: bool = True

    def __getitem__(self, rows: Array) -> "ScanRows":
        return replace(self, whole=False)

    def identity(self) -> list[Array]:
        scan = self.scan
        given = (part for part in (scan.guess, scan.transfer, scan.mask) if part is not None)
        return [scan.positions[self.numbers], np.array([scan.centered]), *given]


@dataclass(frozen=True)
class Refinement:
    """What was found beside the picture, on its way from the stepper to the result."""

    probe: Array
    positions: Array
    corrections: Array
    light: Array
    """Shaped like x: how much each pixel gets from the frames that were used."""
    pixel: tuple[float, float] | None
    bad_pixels: Array
    """(count, 2): rows and columns of the detector."""
    bad_frames: Array
    ring_correlation: Array
    """(rings, 3): a frequency, in cycles for a pixel's height; the correlation; its threshold."""
    resolution: float
    """Half a period, in pixels' heights; NaN where it was not measured."""
