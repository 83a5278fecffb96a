"""Stacks of frames: what is refused before any work, and how a file of them is known."""

import h5py
import numpy as np
import pytest
import zarr

import streamsolve as ss
from tests.steppers.phase.scenes import coded, scan

CODED, SCAN = coded((8, 10)), scan(side=16, width=8, step=2)
POSITIONS = SCAN.arrays["positions"]


@pytest.mark.parametrize(
    ("frames", "changes", "words"),
    [
        (CODED, {"intensities": np.ones((8, 10, 8))}, r"\(8, 8, 10\) but intensities"),
        (CODED, {"intensities": np.ones((7, 8, 10))}, "one frame for each mask"),
        (CODED, {"masks": np.ones(8)}, r"must be \(frames, h, w\)"),
        (CODED, {"masks": np.ones((0, 8, 10))}, "empty|no rows"),
        (CODED, {"intensities": CODED.arrays["masks"]}, "squared moduli"),
        (CODED, {"centered": "no"}, "True or False"),
        (SCAN, {"probe": np.ones((8, 9))}, "frames of the probe's size"),
        (SCAN, {"probe": np.ones(8)}, r"must be \(h, w\)"),
        (SCAN, {"probe": np.zeros((8, 8))}, "not zero everywhere"),
        (SCAN, {"positions": POSITIONS.T}, r"shape \(25, 2\)"),
        (SCAN, {"positions": POSITIONS - 1}, r"positions\[0\] is \[-1, -1\], which is outside"),
        (SCAN, {"positions": POSITIONS + 0.5}, "whole pixels"),
        (SCAN, {"positions": POSITIONS * np.nan}, "whole pixels"),
        (SCAN, {"positions": POSITIONS * 10**7}, "positions are in pixels"),
        (SCAN, {"shape": (16, 15)}, r"need the shape \(16, 16\)"),
        (SCAN, {"shape": 16}, "two whole numbers"),
    ],
)
def test_bad_arrays(frames, changes, words):
    with pytest.raises(ss.StreamsolveError, match=words):
        frames.source(**changes)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "auto"}, "phase"),
        ({"method": "median-rwf"}, "phase"),
        ({"method": ss.Phase(amplitudes=True)}, "Square them"),
        ({"intercept": True}, "no intercept"),
        ({"memory": "20kB"}, "Raise memory"),
        ({"x0": np.ones((3, 3))}, "x0"),
    ],
)
def test_options_that_do_not_suit_frames(options, words):
    with pytest.raises(ss.StreamsolveError, match=words):
        ss.solve(CODED.source(), **options)


@pytest.mark.parametrize("suffix", [".h5", ".zarr"])
@pytest.mark.parametrize("frames", [CODED, SCAN], ids=["coded", "scan"])
def test_a_file_gives_the_same_bits_as_its_arrays(frames, suffix, tmp_path):
    path, limit = frames.save(tmp_path / f"frames{suffix}"), 5 * frames.bad.size
    expected = ss.solve(frames.source(), max_rows=limit).x
    file = h5py.File(path) if suffix == ".h5" else zarr.open_group(path, mode="r")
    for source in (path, frames.source(**{name: file[name] for name in frames.arrays})):
        assert ss.solve(source, max_rows=limit).x.tobytes() == expected.tobytes()


def test_a_file_says_that_its_frames_are_centred(tmp_path):
    with h5py.File(path := tmp_path / "frames.h5", "w") as file:
        group = file.create_group("run 7")
        group["masks"], file.attrs["centered"] = CODED.arrays["masks"], True
        group["intensities"] = np.fft.fftshift(CODED.arrays["intensities"], (1, 2))
    assert CODED.error(ss.solve(path).x) < 1e-9


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["probe"], "no positions"),
        (["probe", "positions", "masks"], "both masks and a probe"),
    ],
)
def test_a_file_with_the_wrong_lighting(names, words, tmp_path):
    arrays = CODED.arrays | SCAN.arrays
    np.savez(path := tmp_path / "frames.npz", **{n: arrays[n] for n in ["intensities", *names]})
    with pytest.raises(ss.StreamsolveError, match=words):
        ss.open(path)
