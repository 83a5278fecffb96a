"""Solve a file a quarter larger than this machine's memory; then kill that run, and resume it."""

import json
import os
import subprocess
import sys
from functools import partial

import numpy as np

from benchmarks.auto import error, on_disk
from benchmarks.measure import bare_read, best_times, peak_memory, print_table
from streamsolve.engine.state import RunState
from streamsolve.sources.synthetic import Recipe

if __name__ == "__main__":
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    recipe = Recipe(int(1.25 * memory / 808), 100, noise=0.01)
    with on_disk(recipe) as path:
        os.sync()
        (bare,) = best_times(partial(bare_read, path), repeats=1)
        solve = ["-m", "streamsolve", "solve", str(path), "--json"]
        peak, printed = peak_memory(*solve)
        unbroken = json.loads(printed)

        saved = path.with_name("run.ckpt")
        saving = ["--checkpoint", str(saved), "--checkpoint-every", "1s"]
        with subprocess.Popen([sys.executable, *solve, *saving], stderr=subprocess.DEVNULL) as run:
            try:
                run.wait(unbroken["seconds"] / 2)
            except subprocess.TimeoutExpired:
                run.kill()
        killed_at = RunState.load(saved).rows_read / unbroken["rows_read"]
        resumed = json.loads(peak_memory("-m", "streamsolve", "resume", saved, "--json")[1])
        size = path.stat().st_size

    rows = [
        ["file, GB", size / 1e9],
        ["machine's memory, GB", memory / 1e9],
        ["bare read, s", bare],
        ["solve, s", unbroken["seconds"]],
        ["peak MB", peak],
        ["status", unbroken["status"]],
        ["error", error(recipe, np.array(unbroken["x"]))],
        ["killed at", f"{killed_at:.0%}"],
        ["resumed to the same bits", resumed["x"] == unbroken["x"]],
    ]
    print_table(f"{recipe.rows:,} x 100 in HDF5", ["", "auto"], rows)
