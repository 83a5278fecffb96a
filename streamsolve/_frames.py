"""A block's `A` where its rows are the pixels of diffraction patterns."""

from dataclasses import dataclass, replace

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
