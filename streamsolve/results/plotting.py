"""A result as a picture: how it converged, its residuals, and where the corrupt rows lie."""

import io
import os
import sys
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from streamsolve._errors import StreamsolveError, require
from streamsolve._files import atomic_write, check_writable
from streamsolve._text import printable
from streamsolve.results import pictures
from streamsolve.results.census import Census
from streamsolve.results.findings import Findings

_FORMATS = (".png", ".svg", ".pdf")
_CLEAN, _CORRUPT, _INK = "#2a6f97", "#d1600f", "#333333"
_FEWEST_ROWS_IN_A_BAR = 20


def check_path(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise StreamsolveError(
            f"Cannot tell how to draw {path}. End its name in .png, .svg or .pdf."
        )
    require("matplotlib", "plot", "Plotting")


def plot(result: Findings, path: str | os.PathLike[str] | None) -> Any:
    target = None if path is None else Path(path)
    if target is not None:
        check_path(target)
        check_writable(target, [])
    above = pictures.rows_of_panels(result)
    is_linear = getattr(result, "_reporter", None) is not None
    height = 7.4 if is_linear else sum(above) + 3.8
    figure = panels = _new_figure(shown=target is None, height=height)
    if above:
        *rows, panels = figure.subfigures(len(above) + 1, 1, height_ratios=(*above, 3.6))
        pictures.draw(rows, result)
    left, middle, right, *trend = panels.subplots(*(2, 2) if is_linear else (1, 3)).flat
    title = textwrap.shorten(
        printable(f"{result.status}: {result.message}"), 140, placeholder=" ..."
    )
    # A message may quote a column's name, and that is no formula.
    figure.suptitle(title, x=0.01, ha="left", fontsize=11, parse_math=False, usetex=False)
    _draw_convergence(left, result)
    census = Census()
    try:
        for judged in result._judged():
            census.add(judged)
            if trend:
                census.add_points(judged)
    except StreamsolveError as error:
        for axes in (middle, right, *trend):
            axes.set_axis_off()
        _note(middle, textwrap.fill(printable(str(error)), 45))
    else:
        _draw_residuals(middle, census)
        _draw_places(right, census)
        for axes in trend:
            _draw_trend(axes, census)
    for axes in (left, middle, right, *trend):
        axes.spines[["top", "right"]].set_visible(False)
    if target is not None:
        with atomic_write(target) as file:
            figure.savefig(file, format=target.suffix.lower()[1:], dpi=130)
    return figure


def _new_figure(shown: bool, height: float) -> Any:
    """pyplot owns it only where that is in use: `plt.show()` works, and servers leak nothing."""
    options = {"figsize": (12, height), "layout": "constrained"}
    if shown and "matplotlib.pyplot" in sys.modules and "ipykernel" not in sys.modules:
        return sys.modules["matplotlib.pyplot"].figure(**options)
    figure = require("matplotlib.figure", "plot", "Plotting").Figure(**options)

    def as_png() -> bytes:
        figure.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()

    # A notebook knows how to show a figure only once pyplot has been used.
    figure._repr_png_ = as_png
    return figure


def _draw_convergence(axes: Any, result: Findings) -> None:
    rows, residual = result.history[np.isfinite(result.history[:, 1])].T
    axes.set(title="Convergence", xlabel="rows read", ylabel="typical clean residual")
    axes.xaxis.set_major_formatter(_count)
    if not len(rows):
        _note(axes, "The run stopped before\nit had a residual.")
        return
    if (residual > 0).any():
        axes.set_yscale("log")
        residual = np.clip(residual, max(residual[residual > 0].min(), 1e-150), 1e150)
    axes.plot(rows, residual, color=_CLEAN, marker="o" if len(rows) < 40 else None, markersize=4)
    axes.set_xlim(left=0)
    if len(rows) == 1:
        axes.set_title("Convergence: in a single block")


def _draw_residuals(axes: Any, census: Census) -> None:
    edges, (clean, corrupt) = census.histogram(most_bins=70)
    axes.stairs(clean + corrupt, edges, baseline=clean, fill=True, color=_CORRUPT, label="corrupt")
    axes.stairs(clean, edges, fill=True, color=_CLEAN, label="clean")
    if census.largest_clean and corrupt.any():
        axes.axvline(np.log10(census.largest_clean), color=_INK, linestyle="--", label="cut")
    unseen = {"zero": census.zeros, "missing": census.not_finite}
    hidden = ", ".join(f"{count:,} {what}" for what, count in unseen.items() if count)
    label = f"|residual| (not drawn: {hidden})" if hidden else "|residual|"
    axes.set(title="Residuals", xlabel=label, ylabel="rows")
    axes.set_ylim(0, 1.25 * max(1, (clean + corrupt).max()))
    # Exponents on a plain axis: a logarithmic one overflows at the wildest residuals.
    axes.locator_params(axis="x", integer=True, nbins=6)
    axes.xaxis.set_major_formatter(lambda power, _: f"$10^{{{power:g}}}$")
    axes.yaxis.set_major_formatter(_count)
    axes.legend(ncols=3, loc="upper center", fontsize=9, edgecolor="none", framealpha=1)


def _draw_places(axes: Any, census: Census) -> None:
    used = -(-census.rows // census.stretch)
    merged = -(-min(_FEWEST_ROWS_IN_A_BAR, census.rows // 20 + 1) // census.stretch)
    starts = np.arange(0, max(used, 1), merged)
    rows, corrupt = np.add.reduceat(census.by_place, starts, axis=1)
    edges = np.append(starts * census.stretch, max(census.rows, 1))
    axes.stairs(100 * corrupt / np.maximum(rows, 1), edges, fill=True, color=_CORRUPT)
    share = corrupt.sum() / max(census.rows, 1)
    axes.set(
        title=f"Corrupt rows: {share:.1%} of {census.rows:,}", xlabel="row", ylabel="% corrupt"
    )
    axes.set(xlim=(0, edges[-1]), ylim=(0, 100))
    axes.xaxis.set_major_formatter(_count)


def _draw_trend(axes: Any, census: Census) -> None:
    axes.set(
        title="Residuals against predictions", xlabel="predicted", ylabel="measured − predicted"
    )
    _, predicted, residual, flags = census.points[(abs(census.points) < 1e150).all(axis=1)].T
    if not (clean := flags == 0).any():
        _note(axes, "No row is clean.")
        return
    # Gross errors would squeeze the clean rows into a line.
    low, high, reach = predicted[clean].min(), predicted[clean].max(), abs(residual[clean]).max()
    shown = (abs(predicted - (low + high) / 2) <= 0.6 * (high - low)) & (abs(residual) <= 2 * reach)
    for rows, colour in ((clean, _CLEAN), (shown & ~clean, _CORRUPT)):
        axes.scatter(predicted[rows], residual[rows], 6, colour, alpha=0.4, linewidths=0)
    axes.axhline(0, color=_INK, linewidth=0.6)
    order = np.flatnonzero(clean)[np.argsort(predicted[clean])]
    groups = np.array_split(order, np.clip(len(order) // _FEWEST_ROWS_IN_A_BAR, 1, 30))
    medians = ([np.median(values[rows]) for rows in groups] for values in (predicted, residual))
    axes.plot(*medians, color=_INK, label="median of the clean rows")
    axes.legend(fontsize=9, edgecolor="none", loc="upper left")
    if (hidden := np.mean(~shown & ~clean)) >= 0.0005:
        axes.set_xlabel(f"predicted ({hidden:.1%} of the rows lie outside)")


def _count(value: float, _: object) -> str:
    for size, letter in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:g}{letter}"
    return f"{value:g}"


def _note(axes: Any, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes, parse_math=False)
