"""The panels that show a picture, and what was refined with it."""

from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve._frames import Refinement
from streamsolve.results.findings import Findings

_LINE, _BAD, _UNLIT = "#2a6f97", "#d1600f", "#d8ecd0"
_DIM = 0.05
"""Of the usual light. A scan's rim, which gets less, is mostly noise."""


def rows_of_panels(result: Findings) -> list[float]:
    """Their heights in inches."""
    return [4.8] * (result._shape.picture is not None) + [3.8] * (result._refinement is not None)


def draw(figures: list[Any], result: Findings) -> None:
    """There is a figure for each row of panels."""
    x, found = result.x, result._refinement
    if found is not None and found.light.any():
        x = np.where(found.light > _DIM * np.average(found.light, weights=found.light), x, np.nan)
    _draw_picture(figures[0], x, is_measured=found is not None)
    if found is not None:
        left, middle, right = figures[1].subplots(1, 3)
        _draw_probe(left, found.probe)
        _draw_corrections(middle, found)
        _draw_rings(right, found)


def _draw_picture(figure: Any, x: Array, is_measured: bool) -> None:
    """The global phase is unknown, so it is chosen to make the mean real.

    A measured specimen may absorb very little, so its greys span only the amplitudes that it has.
    """
    lit = np.isfinite(x)
    x = x * np.exp(-1j * np.angle(x[lit].sum()))
    # A scan's dim rim may hold wild values, which must not set the colours.
    brightest, widest = (
        np.quantile(np.abs(part), 0.995) if lit.any() else 1 for part in (x[lit], np.angle(x[lit]))
    )
    darkest = np.quantile(np.abs(x[lit]), 0.005) if is_measured and lit.any() else 0
    turns = "gray" if is_measured and widest < 3 else "twilight_shifted"
    parts = (
        ("Amplitude", np.abs(x), "gray", (darkest, brightest)),
        ("Phase, in radians", np.angle(x), turns, (-widest, widest)),
    )
    for axes, (title, values, colours, limits) in zip(figure.subplots(1, 2), parts, strict=True):
        axes.set_title(title)
        if x.ndim == 1:
            axes.plot(values, color=_LINE, linewidth=1)
            continue
        axes.set_facecolor(_UNLIT)
        figure.colorbar(axes.imshow(values, colours, clim=limits), ax=axes)
        if is_measured and lit.any():
            down, across = np.nonzero(lit)
            axes.set(
                xlim=(across.min() - 2, across.max() + 2), ylim=(down.max() + 2, down.min() - 2)
            )


def _draw_probe(axes: Any, probe: Array) -> None:
    from matplotlib.colors import hsv_to_rgb

    first, powers = np.nan_to_num(probe[0]), np.linalg.norm(probe, axis=(1, 2)) ** 2
    hue, value = np.angle(first) / (2 * np.pi) % 1, np.abs(first) / (np.abs(first).max() or 1)
    axes.imshow(hsv_to_rgb(np.stack([hue, np.full(hue.shape, 0.7), value], axis=-1)))
    shares = ", ".join(f"{share:.0%}" for share in powers / powers.sum())
    axes.set(title="Probe, with its phase as colour", xlabel=f"the first mode of: {shares}")


def _draw_corrections(axes: Any, found: Refinement) -> None:
    given = found.positions - found.corrections
    usual = float(np.sqrt(np.mean(np.sum(found.corrections**2, axis=1))))
    spacing = np.ptp(given) / np.sqrt(len(given))
    stretch = max(1, round(min(0.7 * spacing / max(usual, 1e-9), 100)))
    arrows = {"angles": "xy", "scale_units": "xy", "scale": 1 / stretch, "color": _LINE}
    axes.quiver(*given.T[::-1], *found.corrections.T[::-1], **arrows)
    axes.plot(*given[found.bad_frames].T[::-1], "x", color=_BAD, markersize=5)
    label = f"{usual:.2g} pixels rms, drawn {stretch} times as long"
    label += "; × is a bad frame" * bool(len(found.bad_frames))
    axes.set(title="Corrections of the positions", xlabel=label, aspect="equal")
    axes.invert_yaxis()


def _draw_rings(axes: Any, found: Refinement) -> None:
    frequencies, correlations, threshold = found.ring_correlation.T
    axes.plot(frequencies, correlations, color=_LINE, label="two halves of the frames")
    axes.plot(frequencies, threshold, color=_BAD, linestyle="--", label="half-bit threshold")
    axes.set(
        title="Fourier ring correlation", xlabel="cycles a pixel", xlim=(0, 0.5), ylim=(0, 1.05)
    )
    axes.spines[["top", "right"]].set_visible(False)
    if len(frequencies):
        axes.legend(fontsize=9, edgecolor="none", loc="lower left")
    else:
        axes.text(0.25, 0.5, "Not measured.", ha="center")
