"""The kinds of source that `test_conformance.py` crosses with every method.

As a program, it runs one pair with a checkpoint and kills itself with SIGKILL at a set moment.
"""

import os
import signal
import sys
import threading
from pathlib import Path

import numpy as np
from scipy import sparse

import streamsolve as ss
from tests.cases import CASES
from tests.helpers import in_blocks, save_hdf5, save_zarr


def _once(path, save, *arrays, **options):
    return (path if path.exists() else save(path, *arrays, **options),)


def _memmap(folder, A, b):
    if not (folder / "A.npy").exists():
        np.save(folder / "A.npy", A)
    return np.load(folder / "A.npy", mmap_mode="r"), b


# Each gives the positional arguments of `solve`, writing its files into the folder at first use.
SOURCES = {
    "arrays": lambda folder, A, b: (A, b),
    "memmap": _memmap,
    "sparse": lambda folder, A, b: (sparse.csr_array(A), b),
    "generator": lambda folder, A, b: (in_blocks(A, b, 700),),
    "hdf5": lambda folder, A, b: _once(folder / "s.h5", save_hdf5, A, b, chunks=True),
    "hdf5-csr": lambda folder, A, b: _once(folder / "s.h5", save_hdf5, sparse.csr_array(A), b),
    "zarr2": lambda folder, A, b: _once(
        folder / "s.zarr", save_zarr, A, b, zarr_format=2, chunks=(400, A.shape[1])
    ),
    "zarr3-shards": lambda folder, A, b: _once(
        folder / "s.zarr", save_zarr, A, b, chunks=(400, A.shape[1]), shards=(1600, A.shape[1])
    ),
}


def _die():
    os.kill(os.getpid(), signal.SIGKILL)


def run_until_killed(case, arguments, checkpoint, moment, count):
    """`moment` is inside the `count`-th save, or `count` milliseconds after the first block."""
    options = {"checkpoint": checkpoint, "checkpoint_every": 0, **case.options()}
    if moment == "timer":
        timer = threading.Timer(count / 1000, _die)
        ss.solve(*arguments, callback=lambda _: timer.ident or timer.start(), **options)
        return
    calls, real_fsync = iter(range(1, 10**9)), os.fsync

    def fsync(descriptor):
        # Each save syncs its file, renames it, and syncs the folder.
        if next(calls) == 2 * count - (moment != "renamed"):
            if moment == "half-written":
                os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
            _die()
        real_fsync(descriptor)

    os.fsync = fsync
    ss.solve(*arguments, **options)


def _main(folder, case_name, *kills):
    """Each kill is `source:moment:count`. A fork for each saves importing everything again."""
    case = CASES[case_name]
    A, b = case.system()
    ss.solve(A, b, **case.options())
    if not case.configured()._needs().dense_rows:
        ss.solve(sparse.csr_array(A), b, **case.options())
    for kill in kills:
        source, moment, count = kill.split(":")
        if (child := os.fork()) == 0:
            own = Path(folder) / source
            arguments = SOURCES[source](own / "input", A, b)
            run_until_killed(case, arguments, own / "run.ckpt", moment, int(count))
            os._exit(0)
        print(source, os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)


if __name__ == "__main__":
    _main(*sys.argv[1:])
