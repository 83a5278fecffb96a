"""The kernel that reads dense rows for itself."""

import os

import h5py
import numpy as np
import pytest

import streamsolve as ss
from streamsolve._block import Block, Place, Unread
from streamsolve.steppers.linear.auto.dense import slabs
from streamsolve.steppers.linear.auto.dense.reservoir import Draw, Reservoir
from streamsolve.steppers.linear.auto.dense.weighing import NEIGHBOURS, Weighing
from streamsolve.steppers.robust.loss import Bisquare
from streamsolve.steppers.robust.model import Noise
from tests.helpers import planted


@pytest.mark.parametrize(
    ("count", "has_ones", "dtype"),
    [(1, False, "f8"), (1, True, "f4"), (3, True, "f8"), (11, False, "f8")],
)
@np.errstate(invalid="ignore")
def test_the_kernel_against_numpy(count, has_ones, dtype, tmp_path):
    rng, n = np.random.default_rng(0), 21 + has_ones
    stored = (rng.standard_normal((5003, 21)) * (rng.random((5003, 21)) < 0.7)).astype(dtype)
    stored[[7, 2500]], stored[9] = [[np.nan], [np.inf]], 100 * stored[9]
    A = np.c_[np.ones((5003, int(has_ones))), stored]
    vectors = rng.standard_normal((n, count + 7)) / 12
    b = np.nan_to_num(A @ vectors[:, :count], posinf=0, neginf=0) + 2 * rng.standard_normal(
        (5003, count)
    )
    rules = np.tile([[1], [4.0], [5.0], [0], [20], [1]], count).astype(float)
    terms, stuck = Draw(Reservoir(900, 0.1), Reservoir(50)), np.full(count, np.nan)
    question = Weighing(
        vectors, [Noise(1.0)] * count, rules, stuck, True, 0, terms, np.arange(0), 3
    )

    (path := tmp_path / "rows").write_bytes(b"header" + stored.tobytes())
    spans, rows = np.array([[0, 3001], [4000, 5003]]), np.r_[:3001, 4000:5003]
    with path.open("rb") as file:
        place = Place.in_file(file.fileno(), 6, 21, stored.dtype)
        found = question.tally_unread(Unread(place, Place.in_memory(b), has_ones, spans))

    finite = rows[np.isfinite(A[rows]).all(axis=1)]
    residual = b[finite] - A[finite] @ vectors[:, :count]
    mallows = np.minimum(1, 20 / np.sum((A[finite] @ vectors[:, count:]) ** 2, axis=1)) ** 2
    psi = residual * Bisquare(4.0).weight(np.abs(residual)) * mallows[:, None]
    np.testing.assert_allclose(found.gradient, A[finite].T @ psi)
    assert np.array_equal(found.votes[1], (A[finite].T != 0) @ (1.0 * (np.abs(residual) > 5)))

    plain = question.tally(Block(A[rows], b[rows], rows, rows))
    np.testing.assert_allclose(found.sums[:NEIGHBOURS], plain.sums[:NEIGHBOURS])
    assert np.array_equal(found.votes, plain.votes)
    ours, theirs = found.draw.rows(3).block, plain.draw.rows(3).block
    assert 9 in ours.index and np.array_equal(ours.index, theirs.index)
    assert np.array_equal(ours.A, theirs.A, equal_nan=True) and np.array_equal(ours.b, theirs.b)


@pytest.mark.parametrize("storage", ["hdf5", "npy", "arrays", "chunks", "big-endian"])
def test_only_plain_storage_is_read_in_place_and_all_agree(storage, tmp_path, monkeypatch):
    system, calls, kernel = planted(60_000, 5, noise=0.01), [], slabs.weigh_slabs
    monkeypatch.setattr(slabs, "weigh_slabs", lambda *given: calls.append(1) or kernel(*given))
    A, b = system.A.astype(">f8" if storage == "big-endian" else "f8"), system.b + 2
    np.save(tmp_path / "A.npy", A), np.save(tmp_path / "b.npy", b)
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file.create_dataset("A", data=A, chunks=(500, 5) if storage == "chunks" else None)
        file["b"] = b
    source = {
        "npy": lambda: [ss.open(tmp_path / "A.npy", rhs=tmp_path / "b.npy")],
        "arrays": lambda: [A, b],
    }.get(storage, lambda: [tmp_path / "s.h5"])()
    result = ss.solve(*source, intercept=True, memory="6MB")
    assert bool(calls) == (storage in ("hdf5", "npy", "arrays"))
    assert result.status == "converged"
    assert (np.abs(result.x - np.r_[2, system.x]) < 4 * result.stderr).all()


def test_a_file_that_is_cut_short_under_the_kernel_gives_a_clear_error(tmp_path):
    system = planted(200_000, 5, noise=0.01)
    np.save(A := tmp_path / "A.npy", system.A), np.save(b := tmp_path / "b.npy", system.b)

    def cut(progress):
        if progress.stage == "refining":
            os.truncate(A, 100_000)

    with pytest.raises(ss.StreamsolveError, match="has become shorter"):
        ss.solve(ss.open(A, rhs=b), memory="6MB", callback=cut)
