"""Pictures from frames: coded diffraction and ptychography."""

import runpy
import signal
import subprocess
import time
import tracemalloc

import numpy as np
import pytest

import streamsolve as ss
from streamsolve.engine.state import RunState
from streamsolve.steppers.phase.pictures.known import search
from streamsolve.steppers.phase.pictures.known.optics import Piece
from tests.conftest import ROOT
from tests.helpers import command, normal
from tests.steppers.phase.scenes import beam, coded, scan
from tests.steppers.reloading import reloading


def solved(frames, **changes):
    result = ss.solve(frames.source(**changes))
    assert result.status == "converged", result.message
    return result


def refused(source, words):
    result = ss.solve(source)
    assert result.status == "unreliable"
    assert words in result.message


def test_frames_and_their_adjoint():
    rng = np.random.default_rng(0)
    z, probe, pulls = (normal(rng, shape, True) for shape in ((9, 8), (1, 4, 6), (2, 24)))
    windows = [np.s_[0:4, 2:8], np.s_[3:7, 1:7]]
    piece, back = Piece(probe, windows, np.arange(2), np.zeros((2, 24))), np.zeros_like(z)
    fields = piece.fields(z, 3.0)
    np.testing.assert_allclose(fields[1], 3 * np.fft.fft2(probe[0] * z[windows[1]]).ravel())
    for window, wave in zip(windows, piece.back(pulls.copy(), 3.0), strict=True):
        back[window] += wave
    assert np.vdot(pulls, fields) == pytest.approx(np.vdot(back, z))


def test_the_searchs_kernels():
    rng = np.random.default_rng(0)
    field, y, tolerance = normal(rng, 50, True), rng.exponential(size=50), rng.uniform(1, 2, 50)
    gaps, change, powers = np.sqrt(y) - abs(field), field.copy(), np.ones(50)
    level = search.correct(change, y, tolerance, np.arange(21), 2.0, np.inf)
    assert level == pytest.approx(np.median(abs(gaps / tolerance)[:21]))
    kept = abs(gaps) < 2 * level * tolerance
    np.testing.assert_allclose(change, kept * gaps * field / abs(field))
    search.add_powers(field, powers)
    np.testing.assert_allclose(powers, 1 + abs(field) ** 2)
    z, light, change = (normal(rng, (5, 4), True) for _ in range(3))
    expected = z + 0.7 * light.conj() * change / (abs(light) ** 2 + abs(light).max() ** 2) * 2
    search.update(z, light, change, 0.7)
    np.testing.assert_allclose(z, expected)


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("shape", [(24, 24), (15, 22), (301,)])
def test_coded_patterns(shape, centered):
    frames = coded(shape, bad=0.1)
    y, bad = frames.arrays["intensities"], frames.bad
    if centered:
        y, bad = (np.fft.fftshift(part, range(1, y.ndim)) for part in (y, bad))
    result = solved(frames, intensities=y, centered=centered)
    assert (result.x.shape, frames.error(result.x) < 1e-9) == (shape, True)
    assert np.array_equal(result.outliers(), np.flatnonzero(bad))
    assert result.outlier_fraction == pytest.approx(bad.mean())


def test_coded_photon_counts_with_a_background():
    frames = coded(photons=200, background=40, bad=0.02)
    result = solved(frames)
    assert frames.error(result.x) < min(0.04, 1.2 * float(result.message.split()[-1][:-1]))
    assert (result.background, result.noise) == (pytest.approx(40, abs=3), "photon counts")
    assert np.array_equal(result.outliers(), np.flatnonzero(frames.bad))


def test_a_scan_with_outliers():
    frames = scan(side=28, bad=0.02)
    result = solved(frames)
    assert frames.error(result.x) < 1e-4
    assert np.array_equal(result.outliers(), np.flatnonzero(frames.bad))


@pytest.mark.parametrize(("photons", "limit"), [(1000, 0.02), (3, 0.2)])
def test_a_noisy_scan_with_hot_pixels(photons, limit):
    frames = scan(probe=beam(16, 4), photons=photons)
    hot = np.zeros(frames.bad.shape, bool)
    hot[:, [3, 8, 8, 9], [5, 7, 8, 8]] = True
    counts = np.where(hot, 65535, frames.arrays["intensities"]).astype(np.uint16)
    result = solved(frames, intensities=counts)
    assert frames.error(result.x) < limit
    assert len(np.setxor1d(result.outliers(), np.flatnonzero(hot))) <= 2


def test_spoilt_frames_are_named():
    frames = scan(photons=1e4)
    frames.arrays["intensities"][1] *= 4
    frames.arrays["intensities"][20] = np.nan
    result = solved(frames)
    assert frames.error(result.x) < 0.01
    assert "Frames that fit worse than their noise allows: 1, 20." in result.warnings


def test_pixels_that_no_frame_lights_are_nan():
    frames = scan(side=28, photons=1e4)
    result = solved(frames, shape=(30, 28))
    assert np.array_equal(np.flatnonzero(np.isnan(result.x)), np.arange(28 * 28, 30 * 28))
    assert frames.error(result.x) < 0.01
    assert "No frame lights 56 pixels, so they are NaN." in result.warnings


@pytest.mark.parametrize("make", [coded, scan])
def test_frames_whose_halves_are_swapped(make):
    frames = make(photons=1000, bad=0.02)
    shifted = np.fft.fftshift(frames.arrays["intensities"], (1, 2))
    refused(frames.source(intensities=shifted), "Set centered=True")
    refused(frames.source(centered=True), "Set centered to false")


def test_a_white_picture_cannot_show_where_the_centre_is():
    frames = coded(x=normal(np.random.default_rng(0), (16, 16), True))
    assert "centered" in solved(frames).warnings[0]


@pytest.mark.parametrize("step", [9, 12])
def test_too_little_overlap(step):
    refused(scan(side=16 + 2 * step, step=step, photons=1000).source(), "too little overlap")


def test_other_frames_that_leave_the_picture_open():
    refused(coded(masks=2).source(), "too few different masks")
    refused(coded(masks=6, photons=1).source(), "too little light")
    refused(coded().source(intensities=np.zeros((8, 24, 24))), "no light")


def test_positions_that_are_not_row_and_column():
    frames = scan(side=28, photons=1e4)
    refused(frames.source(positions=frames.arrays["positions"][:, ::-1]), "(row, column)")


def test_a_probe_that_fits_badly_gets_the_advice_to_refine():
    refused(scan(side=28, photons=1e4).source(probe=beam(16, 5)), "Set refine=True")


def test_a_guess_sets_the_global_phase():
    frames = coded()
    result = ss.solve(frames.source(), x0=1j * frames.x + 0.05)
    np.testing.assert_allclose(result.x, 1j * frames.x, atol=0.1)


@pytest.mark.parametrize("kind", ["scan", "coded in several blocks"])
def test_a_reload_after_every_block_changes_no_bit(kind):
    if kind == "scan":
        camera = {"photons": 1e4, "background": 50, "bad": 0.01}
        frames, memory = scan(side=16, width=8, step=2, probe=beam(8, 3), **camera), "256MB"
    else:
        frames, memory = coded((16, 16), masks=24, photons=1e4, bad=0.01), "580kB"
    unbroken = ss.solve(frames.source(), memory=memory)
    with reloading():
        broken = ss.solve(frames.source(), memory=memory)
    assert unbroken.status == "converged"
    assert (broken.message, broken.x.tobytes()) == (unbroken.message, unbroken.x.tobytes())


def test_the_plot_shows_amplitude_and_phase():
    frames = coded((12, 12))
    figure = solved(frames).plot()
    shown = {axes.get_title(): axes.images[0].get_array() for axes in figure.axes if axes.images}
    np.testing.assert_allclose(shown["Amplitude"], abs(frames.x), atol=1e-8)
    assert np.ptp(shown["Phase, in radians"] - np.angle(frames.x)) < 1e-8


@pytest.mark.process
@pytest.mark.parametrize("name", ["coded.h5", "scan.zarr"])
def test_frames_ten_times_the_budget_killed_and_resumed(name, tmp_path):
    """The scan would take a hundred passes, so it is stopped after its first few."""
    if name == "coded.h5":
        frames, budget, status = coded((64, 64), masks=420, bad=0.05), 4_000_000, "converged"
    else:
        frames, budget, status = scan(96, 64, 1, photons=1000, bad=0.02), 3_500_000, "incomplete"
    limit = 8 * frames.bad.size
    path, checkpoint = frames.save(tmp_path / name), tmp_path / "run.ckpt"
    assert sum(part.nbytes for part in frames.arrays.values()) > 10 * budget
    unbroken = ss.solve(path, memory=budget, max_rows=limit)
    assert (unbroken.status, frames.error(unbroken.x) < 0.1) == (status, True)

    options = "--memory", budget, "--checkpoint", checkpoint, "--checkpoint-every", "0.2s"
    with subprocess.Popen(
        command("solve", path, "--max-rows", limit, *options), stdout=subprocess.DEVNULL
    ) as child:
        while (
            not checkpoint.exists() or RunState.load(checkpoint).rows_read < unbroken.rows_read / 2
        ):
            assert child.poll() is None
            time.sleep(0.05)
        child.kill()
    assert (child.returncode, RunState.load(checkpoint).finished) == (-signal.SIGKILL, False)
    resumed = ss.resume(checkpoint)
    assert (resumed.rows_read, resumed.x.tobytes()) == (unbroken.rows_read, unbroken.x.tobytes())

    # Tracing is slow, so it covers the first passes alone. A benchmark measures a whole run.
    tracemalloc.start()
    ss.solve(path, memory=budget, max_rows=2 * frames.bad.size)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < budget


@pytest.mark.process
def test_the_ptychography_example(tmp_path, capsys):
    example = runpy.run_path(ROOT / "examples" / "ptychography.py")
    example["main"].__globals__.update(SIDE=68)
    example["main"](tmp_path / "scan.png")
    status, error, hot = capsys.readouterr().out.splitlines()
    assert status.startswith("converged")
    assert float(error.split()[-1]) < 0.03
    assert hot.endswith("the right ones")
    assert (tmp_path / "scan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.process
def test_the_example_with_written_out_rows(tmp_path, capsys):
    example = runpy.run_path(ROOT / "examples" / "phase_picture.py")
    example["main"].__globals__.update(SIDE=10, ROWS=3000)
    example["main"](tmp_path / "picture.png")
    status, error, _ = capsys.readouterr().out.splitlines()
    assert status.startswith("converged")
    assert float(error.split()[-1]) < 0.04
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
