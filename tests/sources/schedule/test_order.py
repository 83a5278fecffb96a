import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamsolve as ss
from streamsolve.sources.opening import as_source
from streamsolve.sources.schedule.order import Cycle, stored_blocks
from streamsolve.sources.schedule.plan import Plan, make_plan
from tests.helpers import planted, save_hdf5


@given(st.integers(1, 3000), st.integers(1, 70), st.integers(1, 40), st.integers(0, 99))
def test_from_any_block_a_cycle_meets_each_row_once(rows, slab_rows, slabs, start):
    cycle = Cycle(rows, Plan(slab_rows, slabs, 0, 0), seed=start)
    blocks = [cycle.spans(at) for at in range(start, start + cycle.blocks)]
    assert all(0 < len(spans) <= slabs for spans in blocks)
    assert sorted(row for spans in blocks for span in spans for row in range(*span)) == list(
        range(rows)
    )


@pytest.mark.parametrize("memory", [200_000, 5_000_000])
def test_every_block_is_a_shuffled_fair_sample(memory):
    source = as_source(np.arange(200_000.0)[:, None], np.arange(200_000.0))
    for delivery in itertools.islice(stored_blocks(source, make_plan(source, memory), 0, 0), 5):
        block = delivery.block
        assert np.array_equal(block.A[:, 0], block.index)
        assert np.array_equal(np.sort(block.order), np.arange(len(block)))
        assert np.mean(block.index[block.order[:1000]] < 60_000) == pytest.approx(0.3, abs=0.08)


@pytest.mark.parametrize("chunks", [None, (700, 1), (64, 10), (20_000, 1)])
def test_slabs_follow_chunks_and_stay_inside_the_budget(chunks, tmp_path):
    system = planted(20_000)
    with ss.open(save_hdf5(tmp_path / "s.h5", system.A, system.b, chunks=chunks)) as source:
        plan = make_plan(source, 1_000_000)
    assert plan.buffer_bytes + plan.stepper_bytes <= 1_000_000
    assert chunks in (None, (20_000, 1)) or plan.slab_rows % chunks[0] == 0


def test_a_chunk_or_a_row_too_large_for_the_budget_is_refused(tmp_path):
    system = planted(20_000)
    path = save_hdf5(tmp_path / "s.h5", system.A, system.b, chunks=(20_000, 10))
    with pytest.raises(ss.StreamsolveError, match=r"One chunk of A takes 1\.6MB.*Raise memory"):
        ss.solve(path, memory="1MB")
    with pytest.raises(ss.StreamsolveError, match="too small"):
        ss.solve(system.A, system.b, memory=1000)
