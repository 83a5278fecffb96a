"""Scans whose probe and positions are refined with the picture."""

import signal
import subprocess
import time
import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy import fft

import streamsolve as ss
from streamsolve.engine.state import RunState
from streamsolve.steppers.phase.pictures.refined import detector, resolution
from streamsolve.steppers.phase.pictures.refined.fit import frames, kernels
from streamsolve.steppers.robust.loss import Bisquare, Huber
from tests.helpers import command, normal
from tests.steppers.phase.beamlines import beamline, focused, frames_of, ramp
from tests.steppers.reloading import reloading

PLAIN = beamline(steps=7)


def solved(scan, probe=None, **changes):
    result = ss.solve(scan.source(probe, **changes))
    assert result.status == "converged", result.message
    return result


def refused(source, words):
    result = ss.solve(source)
    assert result.status == "unreliable"
    assert words in result.message


def single(rng, shape):
    return normal(rng, shape, True).astype(np.complex64)


def test_the_kernels_on_the_way_out():
    rng, corners = np.random.default_rng(0), np.array([[1, 2]])
    z, (ramps, windows) = single(rng, (9, 9)), np.zeros((2, 1, 5, 6), np.complex64)
    kernels.place(z, np.array([[1.3, 1.6]]), corners, ramps, windows)
    np.testing.assert_allclose(ramps[0], ramp((5, 6), (0.3, -0.4)), atol=1e-6)
    assert np.array_equal(windows[0], z[1:6, 2:8])

    fields, y = single(rng, (1, 2, 5, 6)), rng.uniform(-1, 9, (1, 30))
    y[0, :4], (sizes, r) = (np.nan, 0.01, 0.01, 0.01), np.zeros((2, 1, 30), np.float32)
    kernels.compare(fields, y, 2.0, 0.01, sizes, r)
    m = np.linalg.norm(fields[0], axis=0).ravel()
    expected = np.where(y[0] == 0.01, 0, np.sqrt(np.maximum(y[0], 0) / 2) - m)
    np.testing.assert_allclose([sizes[0], r[0]], [m, expected], atol=1e-5)

    pattern, noise = rng.uniform(1, 2, 30).astype(np.float32), np.zeros((1, 2), np.float32)
    light, witnesses = np.maximum(m, pattern), np.arange(24).reshape(2, 12) + np.array([[0], [1]])
    witnesses[1, -1] = 0
    kernels.measure_noise(sizes, r, pattern, witnesses, 0.0, noise)
    gaps = abs(expected[witnesses]) / [np.ones(12), np.sqrt(light[witnesses[1]])]
    np.testing.assert_allclose(noise[0], np.nanmedian(gaps, axis=1) / 0.6745, rtol=1e-4)

    good, misfit, noise[0] = np.arange(30) != 7, np.zeros(1), (0.1, 0.15)
    z = np.where(good, abs(expected) / np.sqrt(0.1**2 + 0.15**2 * light), np.nan)
    for loss in Huber(3.0), Bisquare(3.0):
        changed, redescends = fields.copy(), isinstance(loss, Bisquare)
        kernels.influence(changed, sizes.copy(), r, pattern, good, noise, 3.0, redescends, misfit)
        factors = np.where(z >= 0, loss.weight(z) * expected / m, 0).reshape(5, 6)
        np.testing.assert_allclose(changed, fields * factors, atol=1e-5)
        assert misfit[0] == pytest.approx(np.sqrt(np.mean(expected[z < 5.612] ** 2)), rel=1e-5)


def test_the_kernels_on_the_way_back():
    rng, corners = np.random.default_rng(0), np.array([[1, 2]])
    lights, waves, o = single(rng, (1, 2, 5, 6)), single(rng, (1, 2, 5, 6)), single(rng, (1, 5, 6))
    changes, g, q = waves.copy(), np.zeros_like(o), np.zeros(o.shape, np.float32)
    kernels.split_change(lights, o, changes, g, q)
    np.testing.assert_allclose(g, (lights.conj() * waves).sum(axis=1), atol=1e-5)
    np.testing.assert_allclose(q, (abs(lights) ** 2).sum(axis=1), atol=1e-5)
    np.testing.assert_allclose(changes, waves * o.conj() / np.maximum(abs(o) ** 2, 1), atol=1e-5)

    kernels.position_slopes(o, g, q, found := np.zeros((1, 2, 2)))
    inner = np.s_[0, 1:-1, 1:-1]
    for axis in (0, 1):
        d, w = np.gradient(o, axis=axis + 1)[inner], q[inner]
        turn = np.vdot(w * o[inner], d).imag ** 2 / np.vdot(w * o[inner], o[inner]).real
        expected = np.vdot(d, g[inner]).real, np.vdot(w * d, d).real - turn
        np.testing.assert_allclose(found[0, :, axis], expected, rtol=1e-4)

    z, light = np.zeros((9, 9), np.complex64), np.zeros((9, 9), np.float32)
    kernels.add_light(light, corners, q, 1.0)
    kernels.move_picture(z, corners, g, np.float32([3]), light, 0.7, 0.4)
    np.testing.assert_allclose(z[1:6, 2:8], 0.7 * g[0] / (q[0] + 0.4 * (3 - q[0]).clip(0)), 1e-5)


@pytest.mark.parametrize(
    "scan",
    [beamline((24, 33), 7, jitter=0.7), beamline((40, 40), 7, near=True, jitter=0.7)],
    ids=["far field", "near field"],
)
def test_the_result_gives_the_frames_by_the_documented_model(scan):
    result = solved(scan, positions=scan.positions - 500, shape=None)
    offset = np.median(result.positions - scan.true_positions, axis=0)
    assert scan.error(result.x, offset) < 0.12
    assert scan.position_error(result.positions) < 0.25
    predicted = frames_of(np.nan_to_num(result.x), result.probe, result.positions, scan.transfer)
    assert np.std(np.sqrt(predicted) - np.sqrt(scan.frames)) < 0.6
    assert (len(result.probe), result.warnings, result.outlier_fraction < 1e-3) == (1, [], True)


@pytest.mark.slow
def test_modes_are_kept_where_they_pay():
    scan = beamline(steps=7, modes=3, photons=2000)
    result = solved(scan, 1e-6 * focused((32, 32), 0.16))
    powers = np.linalg.norm(result.probe, axis=(1, 2)) ** 2
    assert (len(powers), sorted(powers, reverse=True)) == (3, list(powers))
    predicted = frames_of(np.nan_to_num(result.x), result.probe, result.positions)
    assert np.std(np.sqrt(predicted) - np.sqrt(scan.frames)) < 0.7
    assert scan.error(result.x) < 0.08


def test_bad_pixels_frames_and_rays_are_named():
    y, rng = PLAIN.frames.copy(), np.random.default_rng(0)
    y[10], y[17], y[24] = 0, 3 * y[17], y[2]
    rays = rng.random(y.shape) < 0.003
    y[rays] += 2e4
    y[:, 14:16, 20:22] += rng.uniform(4e3, 5e3, (len(y), 2, 2))
    y[:, 2, 3], y[:, 9, 9] = 0, 65535
    y[31] = np.nan
    result = solved(PLAIN, intensities=fft.fftshift(y, (1, 2)), centered=True)
    assert PLAIN.error(result.x) < 0.08
    assert "(18, 19), (25, 25), (30, 4), (30, 5), (31, 4), (31, 5)." in result.warnings[0]
    assert result.warnings[1].endswith(": 10, 17, 24, 31.")
    rays[[10, 17, 24, 31]] = rays[:, 14:16, 20:22] = rays[:, 2, 3] = rays[:, 9, 9] = True
    assert len(np.setxor1d(result.outliers(), np.flatnonzero(fft.fftshift(rays, (1, 2))))) < 10
    assert result.outlier_fraction == pytest.approx(rays.mean(), abs=1e-3)


def test_a_slipped_position_and_a_saturated_detector():
    positions = PLAIN.positions.copy()
    positions[24] += 4, -4
    result = solved(PLAIN, positions=positions, intensities=np.minimum(PLAIN.frames, 3500))
    assert PLAIN.position_error(result.positions) < 0.15
    assert result.warnings == ["The detector saturates at 3500, so that counts as a least value."]


def test_a_background_is_told_from_scattered_light():
    rng = np.random.default_rng(0)
    result = solved(PLAIN, intensities=PLAIN.frames + rng.normal(40, 5, PLAIN.frames.shape))
    assert (result.background, PLAIN.error(result.x) < 0.15) == (pytest.approx(40, abs=3), True)
    diffuser = beamline(steps=4, x=lambda x: np.exp(1j * rng.normal(size=x.shape)))
    assert ss.solve(diffuser.source(), max_rows=40 * diffuser.frames.size).background == 0


def test_an_opaque_specimen_is_no_shutter():
    scan = beamline(steps=9, x=lambda x: x * np.where(np.arange(x.shape[1]) < 36, 0.01, 1))
    result = solved(scan)
    assert (result.warnings, scan.error(result.x) < 0.08) == ([], True)
    positions, light = scan.positions, scan.frames.sum(axis=(1, 2))
    assert light.min() < 0.05 * light.max()
    lost_beam = np.isin(np.arange(81), range(27, 54))
    assert np.array_equal(frames.plausible(np.where(lost_beam, 0.1, 1), positions), ~lost_beam)


def test_light_that_is_sharp_is_not_taken_for_hot_pixels():
    radii = np.hypot(*(np.indices((32, 32)) - 16))
    assert not detector.hot_pixels(1e3 * np.exp(-(radii**2)), 0.5).any()
    pinhole = beamline(steps=7, step=3, probe=(radii < 8) + 0j)
    assert solved(pinhole).warnings == []
    usual = 30 * np.exp(-((radii / 6) ** 4))
    usual[2:4], usual[26:30, 5:9], usual[16, 17] = 40, 300, 90
    assert detector.hot_pixels(usual, 0.5).sum() == 64 + 16 + 1


@pytest.mark.parametrize(
    ("turned", "probe", "words"),
    [
        (PLAIN.positions[:, ::-1], None, "swapped: the frames fit far better with positions[:, "),
        (PLAIN.positions * [-1, 1], focused((32, 32)), "mirrored: the frames fit far better"),
        (-PLAIN.positions, focused((32, 32), 0.14), "positions * [-1, -1]"),
    ],
    ids=["swapped", "mirrored", "both mirrored"],
)
def test_wrong_axes_are_named(turned, probe, words):
    refused(PLAIN.source(probe, positions=turned), words)


@pytest.mark.slow
def test_a_symmetric_specimen_and_probe_do_not_cast_doubt_on_the_axes():
    grid = 8 + 4.0 * np.indices((7, 7)).reshape(2, -1).T
    x, probe = np.sqrt(PLAIN.x * PLAIN.x.T), PLAIN.probe + PLAIN.probe.transpose(0, 2, 1)
    y = np.random.default_rng(0).poisson(frames_of(x, probe, grid))
    solved(replace(PLAIN, positions=grid, frames=y))


def test_frames_that_give_no_picture():
    refused(beamline(steps=6, step=12).source(), "frames that it has not seen")
    refused(beamline(steps=5, x=np.ones_like).source(), "show no specimen")
    refused(PLAIN.source(centered=True), "Set centered to false")
    refused(PLAIN.source(intensities=0 * PLAIN.frames), "no light")
    refused(PLAIN.source(intensities=np.nan * PLAIN.frames), "pixels can be used")


def test_the_ring_correlation_finds_a_known_band():
    rng, (down, across) = np.random.default_rng(0), np.meshgrid(*[fft.fftfreq(200)] * 2)
    band = fft.ifft2(normal(rng, (200, 200), True) * (np.hypot(down, across) < 0.2)) * 200
    one, other = (band + 0.5 * normal(rng, band.shape, True) for _ in range(2))
    rings = resolution.correlation(one, other, 1.0)
    assert resolution.half_period(rings) == pytest.approx(2.5, abs=0.1)


@pytest.mark.slow
def test_a_reload_after_every_block_changes_no_bit():
    scan = beamline((16, 16), steps=8, step=2, modes=2, photons=3000)
    scan.frames[:, 8, 8], scan.frames[20] = 9e4 + np.arange(64), scan.frames[50]
    unbroken = ss.solve(scan.source(), memory="900kB")
    with reloading():
        broken = ss.solve(scan.source(), memory="900kB")
    assert (unbroken.status, len(unbroken.warnings)) == ("converged", 2)
    assert (broken.message, broken.warnings) == (unbroken.message, unbroken.warnings)
    for name in ("x", "probe", "positions"):
        assert getattr(broken, name).tobytes() == getattr(unbroken, name).tobytes()


def test_a_run_that_is_stopped_gives_what_it_has():
    for passes in (0.5, 1.5, 4, 16.5):
        result = ss.solve(PLAIN.source(), max_rows=int(passes * PLAIN.frames.size))
        assert (result.status, len(result.outliers()) < 100) == ("incomplete", True)
    assert PLAIN.error(result.x) < 0.2
    with pytest.raises(ss.StreamsolveError, match="Raise memory to"):
        ss.solve(PLAIN.source(), memory="1MB")


@pytest.mark.process
def test_frames_ten_times_the_budget_killed_and_resumed(tmp_path, monkeypatch):
    """It is stopped after its first passes. A benchmark measures a whole run."""
    scan, budget = beamline((64, 64), steps=47, step=0.45), 7_100_000
    path, checkpoint, limit = tmp_path / "scan.h5", tmp_path / "run.ckpt", 9 * scan.frames.size // 2
    with h5py.File(path, "w") as file:
        file.update(intensities=scan.frames, positions=scan.positions)
        file.update(probe=scan.probe[0], refine=True)
    assert scan.frames.nbytes > 10 * budget
    options = "--memory", budget, "--checkpoint", checkpoint, "--checkpoint-every", "0.2s"
    with subprocess.Popen(
        command("solve", path, "--max-rows", limit, *options), stdout=subprocess.DEVNULL
    ) as child:
        while not checkpoint.exists() or RunState.load(checkpoint).rows_read < 0.92 * limit:
            assert child.poll() is None
            time.sleep(0.05)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    unbroken = ss.solve(path, memory=budget, max_rows=limit)
    tracemalloc.start()
    resumed = ss.resume(checkpoint)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (resumed.x.tobytes(), peak < budget) == (unbroken.x.tobytes(), True)
    assert scan.error(resumed.x, np.median(resumed.positions - scan.positions, axis=0)) < 0.3


@pytest.mark.slow
def test_frames_measured_in_the_near_field(public_data):
    with ss.open(public_data / "ptychography" / "p25_near_field.cxi", focus=3.65e-3) as source:
        result = ss.solve(source)
    assert (result.status, result.outlier_fraction < 0.02) == ("converged", True)
    assert "1.79e-07 m" in result.message
