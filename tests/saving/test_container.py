import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamsolve as ss
from streamsolve.saving.checkpoint import CHECKPOINT
from streamsolve.saving.container import StoredFormat
from streamsolve.saving.online import ONLINE_SOLVER

THING = StoredFormat("thing")
TREE = {"x": np.arange(6.0).reshape(2, 3).T, "more": [1, None, "é", np.inf, np.ones(0, complex)]}
ENCODED = THING.to_bytes(TREE)


def test_values_and_memory_order_are_kept():
    tree = THING.from_bytes(ENCODED, "it")
    np.testing.assert_equal(tree, TREE)
    assert tree["x"].flags.f_contiguous and tree["x"].flags.writeable


@given(st.integers(0, len(ENCODED) - 1), st.integers(1, 255), st.booleans())
def test_any_damage_is_noticed(at, flip, cut):
    damaged = ENCODED[:at] + (b"" if cut else bytes([ENCODED[at] ^ flip]) + ENCODED[at + 1 :])
    with pytest.raises(ss.StreamsolveError, match=r"damaged|is not a"):
        THING.from_bytes(damaged, "it")


@pytest.mark.parametrize(("version", "steps"), [(1, [2, 3]), (2, [3]), (3, [])])
def test_a_file_goes_through_each_later_migration_in_turn(version, steps):
    chain = (lambda tree: [*tree, 2], lambda tree: [*tree, 3])
    written = StoredFormat("thing", chain[: version - 1]).to_bytes([])
    assert StoredFormat("thing", chain).from_bytes(written, "it") == steps


@pytest.mark.parametrize(
    ("ours", "opener"), [(CHECKPOINT, ss.resume), (ONLINE_SOLVER, ss.Online.load)]
)
def test_a_newer_format_asks_for_an_upgrade(ours, opener, tmp_path):
    StoredFormat(ours.kind, (*ours.migrations, dict)).save(tmp_path / "file", {})
    with pytest.raises(ss.StreamsolveError, match=r"newer release.*Upgrade"):
        opener(tmp_path / "file")
