"""Each phase-retrieval paper's main experiment, as tables and as one picture.

python -m benchmarks.phase_papers [--paper-size] [--plot FILE] [median noise tanh huber index]

The default is a quick look: fewer trials, and 200 unknowns in place of the tanh paper's 1,000.
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

import streamsolve as ss
from benchmarks.measure import print_table
from benchmarks.phase_problems import Problem, distance, sparse_signal, with_outliers

Rng = np.random.Generator
LINKS = {
    "abs(u) + v": lambda u, v: np.abs(u) + v,
    "abs(u + v)": lambda u, v: np.abs(u + v),
    "4u² + 3 sin abs(u) + v": lambda u, v: 4 * u**2 + 3 * np.sin(np.abs(u)) + v,
}


@dataclass
class Experiment:
    title: str
    across: str
    points: Sequence[object]
    curves: dict[str, list[float]]
    measure: str = "share solved"


def errors(draw: Callable[[Rng], Problem], method: object, trials: int) -> np.ndarray:
    problems = (draw(np.random.default_rng(trial)) for trial in range(trials))
    return np.array([distance(ss.solve(A, y, method=method).x, x) for A, y, x in problems])


def success(
    draw: Callable[[float, Rng], Problem],
    points: Sequence[float],
    method: object,
    trials: int,
    limit: float,
) -> list[float]:
    return [float(np.mean(errors(partial(draw, at), method, trials) <= limit)) for at in points]


def median(paper_size: bool) -> Experiment:
    def draw(share: float, rng: Rng) -> Problem:
        return with_outliers(rng, 32, 256, share)

    trials, shares = 100 if paper_size else 20, (0.0, 0.1, 0.2, 0.3, 0.4)
    methods = {
        "median-twf, paper's form": ss.MedianTWF(batch="full", start="median"),
        "median-rwf, paper's form": ss.MedianRWF(batch="full", start="median"),
        "median-twf": "median-twf",
        "median-rwf": "median-rwf",
        "phase": "phase",
    }
    curves = {name: success(draw, shares, it, trials, 1e-8) for name, it in methods.items()}
    title = f"Median paper: n = 32, m = 8n, error 1e-8, {trials} trials"
    return Experiment(title, "share of outliers", shares, curves)


def noise(paper_size: bool) -> Experiment:
    def draw(kind: str, share: float, rng: Rng) -> Problem:
        A, y, x = with_outliers(rng, 100, 800, 0)
        if kind == "Poisson":
            y, size = rng.poisson(y), np.round(x @ x * rng.random(800))
        else:
            added = rng.uniform(0, 0.01 * x @ x, 800)
            y, size = y + added, np.linalg.norm(added)
        return A, y + size * (rng.random(800) < share), x

    def ratio(kind: str, method: object) -> float:
        clean, corrupt = (errors(partial(draw, kind, share), method, trials) for share in (0, 0.1))
        return float(corrupt.mean() / clean.mean())

    trials, kinds = 50 if paper_size else 10, ("Poisson", "bounded")
    methods = (form(batch=it) for form in (ss.MedianTWF, ss.MedianRWF) for it in ("full", 1))
    curves = {f"{it.name}, batch {it.batch}": [ratio(k, it) for k in kinds] for it in methods}
    title = f"Median paper: n = 100, m = 8n, {trials} trials"
    return Experiment(title, "noise", kinds, curves, "error with 10% outliers / without")


def tanh(paper_size: bool) -> Experiment:
    columns, trials = (1000, 20) if paper_size else (200, 5)
    ratios = 1.2, 1.3, 1.5, 1.7, 2.0, 2.5

    def draw(ratio: float, rng: Rng) -> Problem:
        return with_outliers(rng, columns, round(ratio * columns), 0)

    methods = {
        "tanh-wfl, paper's start": ss.TanhWFL(start="tanh"),
        "tanh-wfq, paper's start": ss.TanhWFQ(start="tanh"),
        "rtanh-wf, paper's start": ss.RTanhWF(start="tanh"),
        "rtanh-wfl, paper's start": ss.RTanhWFL(start="tanh"),
        "phase": "phase",
    }
    curves = {name: success(draw, ratios, it, trials, 0.01) for name, it in methods.items()}
    title = f"Tanh paper: n = {columns:,}, clean, error 0.01, {trials} trials"
    return Experiment(title, "m / n", ratios, curves)


def huber(paper_size: bool) -> Experiment:
    def draw(is_complex: bool, ratio: float, rng: Rng) -> Problem:
        A, x = sparse_signal(rng, 128, round(128 * ratio), 12, is_complex)
        outliers = (rng.random(len(A)) < 0.1) * rng.uniform(0, np.linalg.norm(x) ** 2, len(A))
        return A, np.abs(A @ x) ** 2 + outliers, x

    trials, ratios = 50 if paper_size else 10, (1, 2, 3, 4, 6, 10)
    curves = {
        name: success(partial(draw, name == "complex"), ratios, "huber-half", trials, 5e-3)
        for name in ("real", "complex")
    }
    title = f"Huber paper: n = 128, s = 12, 10% outliers, error 0.005, {trials} trials"
    return Experiment(title, "m / n", ratios, curves)


def index(paper_size: bool) -> Experiment:
    def draw(link: Callable[..., np.ndarray], rows: int, rng: Rng) -> Problem:
        A, x = sparse_signal(rng, 1000, rows, 5)
        x /= np.linalg.norm(x)
        return A, link(A @ x, rng.standard_normal(rows)), x

    trials, sizes = 50 if paper_size else 3, (864, 2000, 4000, 8000)
    curves = {
        name: [
            float(np.median(errors(partial(draw, link, rows), "single-index", trials) ** 2 / 2))
            for rows in sizes
        ]
        for name, link in LINKS.items()
    }
    title = f"Single-index paper: n = 1,000, s = 5, {trials} trials"
    return Experiment(title, "m", sizes, curves, "median cosine distance")


def draw_picture(experiments: list[Experiment], path: str) -> None:
    from matplotlib.figure import Figure

    rows = -(-len(experiments) // 2)
    figure = Figure((11, 3.6 * rows), layout="constrained")
    for at, experiment in enumerate(experiments):
        axes = figure.add_subplot(rows, 2, at + 1)
        for (name, values), marker in zip(experiment.curves.items(), "osd^v", strict=False):
            axes.plot(experiment.points, values, marker=marker, fillstyle="none", label=name)
        axes.set(xlabel=experiment.across, ylabel=experiment.measure)
        axes.set_title(experiment.title, fontsize=10)
        if experiment.across == "m":
            axes.set_yscale("log")
        axes.legend(fontsize=8)
    figure.savefig(path, dpi=75)


if __name__ == "__main__":
    papers = {paper.__name__: paper for paper in (median, noise, tanh, huber, index)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("papers", nargs="*", default=list(papers))
    parser.add_argument("--paper-size", action="store_true")
    parser.add_argument("--plot")
    arguments, done = parser.parse_args(), []
    for name in arguments.papers:
        done.append(found := papers[name](arguments.paper_size))
        header = [found.across, *map(str, found.points)]
        table = [[label, *values] for label, values in found.curves.items()]
        print_table(f"{found.title}: {found.measure}", header, table)
    if arguments.plot:
        draw_picture([it for it in done if it.across != "noise"], arguments.plot)
