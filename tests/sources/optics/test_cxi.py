"""CXI files, and other ways to ask for a refined scan."""

import json

import h5py
import numpy as np
import pytest

import streamsolve as ss
from tests.cli.in_process import run
from tests.steppers.phase.beamlines import FOCUS, PITCH, WAVELENGTH, beamline

FAR, NEAR = beamline((24, 32), 6), beamline((32, 32), 3, near=True)
DETECTOR, SOURCE = "entry_1/instrument_1/detector_1/", "entry_1/instrument_1/source_1/"
MOVES = "entry_1/sample_1/geometry_1/translation"
BASIS = np.array([[0, -PITCH], [-PITCH, 0], [0, 0]])


def edited(path, changes):
    with h5py.File(path, "a") as file:
        for name, change in changes.items():
            old = file.pop(name)[()] if name in file else None
            if change is not None:
                file[name] = change(old) if callable(change) else change
    return path


def scan_in(path, **options):
    with ss.open(path, **options) as source:
        return source._scan


def test_the_command_solves_draws_and_writes_a_file(tmp_path):
    mask = np.full((24, 32), 0x1000, np.uint32)
    mask[12, 15] = 2
    hidden = np.where(mask == 2, 0.5, 1)
    path = FAR.save_cxi(tmp_path / "scan.cxi")
    edited(path, {DETECTOR + "mask": mask, DETECTOR + "data": lambda y: y * hidden})
    out, plot, bad = (tmp_path / name for name in ("x.h5", "x.svg", "bad.npy"))
    ran = run("solve", path, "--out", out, "--plot", plot, "--outliers", bad, "--json")
    printed = json.loads(ran.stdout)
    assert (ran.returncode, printed["warnings"]) == (0, [])
    masked = np.load(bad) % mask.size == 12 * 32 + 15
    assert (masked.sum(), (~masked).sum() < 20) == (36, True)
    with h5py.File(out) as file:
        positions, resolution = file["positions"][()], file.attrs["resolution"]
        assert FAR.error(file["x"][()], np.median(positions - FAR.positions, axis=0)) < 0.1
        assert (file["probe"].shape[1:], positions.tolist()) == ((24, 32), printed["positions"])
        assert {"amplitude", "phase", "corrections", "bad_frames"} < set(file)
    assert 9e-8 < resolution < 2e-7
    assert f"{resolution:.2e} m" in printed["message"]
    assert all(title in plot.read_text() for title in ("Amplitude", "Probe", "Corrections"))
    assert "36 of 24 x 32, far field" in run("inspect", path).stdout


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {SOURCE + "wavelength": None, SOURCE + "energy": [1.9864459e-25 / WAVELENGTH]},
        {DETECTOR + "basis_vectors": BASIS.T, DETECTOR + "x_pixel_size": None},
        {DETECTOR + "basis_vectors": -BASIS / PITCH, MOVES: np.negative},
        {DETECTOR + "basis_vectors": BASIS[[1, 0, 2]], MOVES: lambda t: t[:, [1, 0, 2]].T},
        {DETECTOR + "distance": lambda z: np.full(9, z)},
        {"entry_1/image_1/detector_1": h5py.SoftLink("/" + DETECTOR)},
    ],
    ids=["plain", "energy", "basis", "unit basis", "turned", "each frame", "linked"],
)
def test_the_geometry(changes, tmp_path):
    scan = scan_in(edited(NEAR.save_cxi(tmp_path / "scan.cxi"), changes), focus=FOCUS)
    assert np.ptp(scan.positions - NEAR.positions, axis=0).max() < 1e-6
    np.testing.assert_allclose(scan.transfer, NEAR.transfer, atol=1e-9)


def test_a_checkpoint_remembers_the_focus(tmp_path):
    path, checkpoint = NEAR.save_cxi(tmp_path / "scan.cxi"), tmp_path / "run.ckpt"
    run("solve", path, "--focus", FOCUS, "--max-rows", 10_000, "--checkpoint", checkpoint)
    assert ss.resume(checkpoint, max_rows=20_000).rows_read == 20_000


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({DETECTOR + "distance": None}, "lacks .*detector_1/distance"),
        ({DETECTOR + "distance": 0.0}, "distance .* is 0"),
        ({DETECTOR + "distance": "far"}, "distance .* not numbers"),
        ({SOURCE + "wavelength": None}, "lacks .*source_1/wavelength"),
        ({SOURCE + "wavelength": None, SOURCE + "energy": 8000.0}, "energy .* in joules"),
        ({DETECTOR + "y_pixel_size": None}, "lacks .*y_pixel_size"),
        ({DETECTOR + "data": None}, "lacks .*detector_1/data"),
        ({DETECTOR + "mask": np.zeros((3, 3))}, "mask .* but a frame has"),
        ({DETECTOR + "basis_vectors": np.ones((3, 2))}, "basis_vectors .* two different"),
        ({MOVES: None}, "lacks .*geometry_1/translation"),
        ({MOVES: lambda t: t[1:]}, "translation .* has 35 positions, but .* has 36 frames"),
        ({MOVES: lambda t: t * np.nan}, "translation .* not finite for frame 0"),
        ({MOVES: lambda t: t * 1e6}, "translation .* in metres"),
    ],
)
def test_a_faulty_field_is_named(changes, words, tmp_path):
    with pytest.raises(ss.StreamsolveError, match=words):
        ss.open(edited(FAR.save_cxi(tmp_path / "scan.cxi"), changes))


def test_a_focus_that_cannot_be_used(tmp_path):
    for focus in (0, np.nan, -5, "near"):
        with pytest.raises(ss.StreamsolveError, match="--focus"):
            ss.open(FAR.save_cxi(tmp_path / "scan.cxi"), focus=focus)
    np.savez(tmp_path / "rows.npz", A=np.eye(3), b=np.ones(3))
    with pytest.raises(ss.StreamsolveError, match="is for a CXI file"):
        ss.open(tmp_path / "rows.npz", focus=FOCUS)


@pytest.mark.parametrize(
    "more",
    [{}, {"probe": NEAR.probe, "refine": True}, {"probe": NEAR.probe, "transfer": NEAR.transfer}],
)
def test_our_own_layout_asks_for_refinement(more, tmp_path):
    np.savez(tmp_path / "scan.npz", intensities=NEAR.frames, positions=NEAR.positions, **more)
    scan = scan_in(tmp_path / "scan.npz")
    assert (scan.guess is None, scan.transfer is None) == (not more, "transfer" not in more)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"refine": False}, "no probe needs refine=True"),
        ({"refine": "yes"}, "True or False"),
        ({"transfer": np.ones((3, 3))}, r"transfer has shape \(3, 3\)"),
        ({"transfer": np.ones((24, 32)), "centered": True}, "does not go with centered"),
        ({"positions": FAR.positions * np.nan}, r"positions\[0\]"),
        ({"positions": FAR.positions * 1e-7}, "within one pixel"),
        ({"shape": (30, 30)}, "Leave shape out"),
        ({"positions": FAR.positions[:4], "intensities": FAR.frames[:4]}, "at least 9 frames"),
    ],
)
def test_bad_arrays(changes, words):
    given = {"probe": None, "positions": FAR.positions, "intensities": FAR.frames, "refine": True}
    with pytest.raises(ss.StreamsolveError, match=words):
        ss.Ptychography(**given | changes)
