"""A result in a few lines, for a terminal or a notebook."""

import html
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamsolve._errors import listing
from streamsolve._text import printable
from streamsolve.results.findings import Findings, Status

_MOST_COEFFICIENTS = 20
_MOST_SIDES = 4
_MOST_NAME = 40


def column_names(result: Findings) -> Sequence[str]:
    return result.names or [f"x{j}" for j in range(result._shape.columns)]


def as_lines(result: Findings) -> list[str]:
    facts, table = _facts(result), _coefficients(result)
    label_width = max(len(label) for label, _ in facts)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    aligned = (
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in table
    )
    return [*(f"{label:{label_width}}  {text}" for label, text in facts), "", *aligned]


def as_html(result: Findings) -> str:
    def row(cells: Sequence[str], tags: Sequence[str], align: str) -> str:
        sides = ["left", *[align] * len(cells)]
        parts = (
            f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>'
            for cell, tag, side in zip(cells, tags, sides, strict=False)
        )
        return f"<tr>{''.join(parts)}</tr>"

    header, *body = _coefficients(result)
    facts = "".join(row(fact, ("th", "td"), "left") for fact in _facts(result))
    lines = "".join(row(cells, ["td"] * len(cells), "right") for cells in body)
    # The classes keep a notebook from typesetting what lies between two dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table>{facts}</table>'
        f"<table>{row(header, ['th'] * len(header), 'right')}{lines}</table></div>"
    )


def _facts(result: Findings) -> list[tuple[str, str]]:
    facts = [
        ("status", str(result.status)),
        ("message", result.message),
        *_failed_sides(result),
        ("rows read", f"{result.rows_read:,} in {result.seconds:.2f} s"),
        ("corrupt", _numbers(result.outlier_fraction, ".1%")),
        *_causes(result),
        ("noise", _noise(result)),
    ]
    if result.explained is not None:
        # Rounded down, since 100% would claim an exact fit.
        shares = np.floor(1000 * np.asarray(result.explained) + 1e-9) / 1000
        facts.append(("explained", f"{_numbers(shares, '.1%')} of the variation in b"))
    facts += [("arrays", result._arrays)] if result._arrays else []
    for label, values in (("ridge", result.ridge), ("background", result.background)):
        if values is not None and np.any(values):
            facts.append((label, _numbers(values, ".3g")))
    facts += [("warning", warning) for warning in result.warnings]
    return [(label, printable(text)) for label, text in facts]


def _causes(result: Findings) -> Iterator[tuple[str, str]]:
    tally, fraction = result._corrupt, float(np.mean(result.outlier_fraction))
    if tally is None or not (corrupt := tally.missing + tally.outliers):
        return
    for label, count in (("missing", tally.missing), ("outliers", tally.outliers)):
        share = f"{count / corrupt * fraction:.1%}"
        if tally.is_exact and result._shape.rhs_count == 1:
            yield label, f"{count:,.0f} {'row' if count == 1 else 'rows'} ({share})"
        else:
            yield label, share if tally.is_exact else f"about {share}"


def _failed_sides(result: Findings) -> Iterator[tuple[str, str]]:
    count = len(result.statuses)
    for status in (Status.UNRELIABLE, Status.INCOMPLETE):
        which = [k for k, own in enumerate(result.statuses) if own == status]
        if which and count > 1:
            yield str(status), f"{len(which):,} of {count:,} right-hand sides: {listing(which)}"


def _noise(result: Findings) -> str:
    found = result.noise if isinstance(result.noise, list) else [result.noise]
    kinds = [kind for kind in dict.fromkeys(found) if kind]
    levels = _numbers(result.scale, ".3g")
    return f"{levels} ({'; '.join(kinds[:_MOST_SIDES])})" if kinds else levels


def _numbers(values: Any, style: str) -> str:
    texts = [format(v, style) if np.isfinite(v) else "unknown" for v in np.ravel(values)]
    return listing(texts, _MOST_SIDES)


def _coefficients(result: Findings) -> list[list[str]]:
    count, picture = result._shape.columns, result._shape.picture
    if picture is not None:
        return [[f"x is a picture of {' x '.join(map(str, picture))} complex pixels."]]
    x = result.x.reshape(count, -1)
    several = x.shape[1] > 1
    columns = [(f"x[:, {k}]" if several else "x", x[:, k], ".7g") for k in range(x.shape[1])]
    if result.stderr is not None and not several:
        columns.append(("stderr", result.stderr, ".2g"))
    shown = min(count, _MOST_COEFFICIENTS)
    names = result.names or [f"x{j}" for j in range(shown)]
    table = [["column", *(title for title, _, _ in columns[:_MOST_SIDES])]]
    for j in range(shown):
        name = printable(names[j])
        name = name if len(name) <= _MOST_NAME else f"{name[: _MOST_NAME - 3]}..."
        table.append([name, *(format(v[j], style) for _, v, style in columns[:_MOST_SIDES])])
    if len(columns) > _MOST_SIDES:
        table = [[*cells, "..."] for cells in table]
    if shown < count:
        table.append([f"and {count - shown:,} more", *[""] * (len(table[0]) - 1)])
    return table
