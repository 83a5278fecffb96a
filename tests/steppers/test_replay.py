"""The replay core, on a toy algorithm: a clipped mean of b."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pytest

from streamsolve._block import Block, Shape
from streamsolve.steppers.base import Claim, Outcome, Problem
from streamsolve.steppers.replay import log
from streamsolve.steppers.replay.driver import Driver
from streamsolve.steppers.replay.lockstep import each_rhs
from streamsolve.steppers.replay.run import OutOfRows
from tests.steppers.reloading import reload

B = np.random.default_rng(0).standard_cauchy((60, 2)) + np.array([5, -3])


@dataclass
class Total:
    value: float

    def merge(self, other):
        self.value += other.value


@dataclass(frozen=True)
class Clipped:
    centre: float
    clip: float

    def tally(self, block):
        return Total(np.clip(block.b - self.centre, -self.clip, self.clip).sum())


@dataclass
class Best:
    x: np.ndarray
    residual: float = np.nan


@pytest.fixture(autouse=True)
def toy_records(monkeypatch):
    named = log._named
    monkeypatch.setattr(log, "_named", lambda name: Total if "Total" in name else named(name))


def clipped_mean(run, problem, clip=1.0):
    def count(seen, block):
        seen[0] += len(block)

    run.best = Best(problem.first_x())
    seen = yield from run.sweep("counting", count, [0], problem.shape.rows)
    for s in run.loop(x=problem.first_x()[0, 0]):
        run.best = Best(np.array([[s.x]]))
        try:
            total = yield from run.call(run.ask("clipping", Clipped(s.x, clip)))
        except OutOfRows as end:
            return Claim(Outcome.STALLED, f"{end.rows} rows into pass {run.passes}")
        if abs(total.value) < 1e-9:
            return Claim(Outcome.SOLVED, f"{run.passes} passes")
        s.x += total.value / seen[0]


def drive(stepper, between=lambda stepper: None, first=0, blocks=10_000):
    for at in range(first, first + blocks):
        if stepper.claim is None:
            rows = np.arange(20) + 20 * (at % 3)
            stepper.step(Block(None, B[rows, : stepper.problem.shape.rhs_count], rows, rows))
            between(stepper)
    return stepper


def driver(sides=1, algorithm=clipped_mean):
    both = partial(each_rhs, algorithms=[algorithm] * sides)
    return Driver(Problem(Shape(60, 1, sides), 10**6), both)


@pytest.mark.parametrize("sides", [1, 2])
def test_a_reload_after_every_block_changes_no_bit(sides):
    plain, reloaded = drive(driver(sides)), drive(driver(sides), reload)
    assert plain.claim.outcome is Outcome.SOLVED
    assert (plain.claim, plain.x.tolist()) == (reloaded.claim, reloaded.x.tolist())
    np.testing.assert_allclose(np.clip(B[:, :sides] - plain.x, -1, 1).sum(axis=0), 0, atol=1e-9)


def in_batches(run, problem, counts):
    def note(seen, block, rows):
        assert len(rows) <= 7
        seen += block.index[rows].tolist()

    run.best, found = Best(problem.first_x()), []
    for count in counts:
        found.append((yield from run.take("taking", note, [], count, at_once=7)))
    return Claim(Outcome.SOLVED, str(found))


@pytest.mark.parametrize("between", [lambda stepper: None, reload])
def test_take_goes_on_inside_a_block_but_a_pass_begins_with_one(between):
    class Ordered(Driver):
        def step(self, block):
            super().step(replace(block, order=np.arange(20)))

    stepper = Ordered(Problem(Shape(60, 1), 10**6), partial(in_batches, counts=[5, 18, 60]))
    expected = [[*range(5)], [*range(5, 23)], [*range(40, 60), *range(40)]]
    assert drive(stepper, between).claim.message == str(expected)


def test_rows_that_no_carry_holds_are_noticed():
    def careless(run, problem):
        run.best = Best(problem.first_x())
        for _ in run.loop():
            yield from run.rows("taking", 5)
            yield from run.ask("clipping", Clipped(0, 1))

    with pytest.raises(AssertionError, match="would lose"):
        drive(driver(algorithm=careless))


def test_the_log_does_not_grow():
    sizes = []
    drive(driver(), lambda stepper: sizes.append(len(stepper.dump()["log"]["of"])))
    assert len(sizes) > 60
    assert max(sizes) == 4


def test_a_replay_that_asks_another_question_goes_on_live():
    other = driver(algorithm=partial(clipped_mean, clip=2.0))
    other.load(drive(driver(), blocks=13).dump())
    assert other.x[0, 0] > 2
    assert abs(np.clip(B[:, 0] - drive(other, first=13).x[0, 0], -2, 2).sum()) < 1e-9


def test_with_no_log_the_run_begins_again_from_its_best_x():
    stopped, again = drive(driver(), blocks=13), driver()
    again.load(stopped.dump() | {"log": None})
    reload(again)
    assert (again.x, again.stage) == (stopped.x, "counting")


def test_an_algorithm_may_use_part_of_a_pass():
    stopped = drive(driver(), blocks=7)
    stopped.finish(stream_ended=False)
    assert stopped.claim.message == "20 rows into pass 2"


@pytest.mark.parametrize("kind", ["base:Method", "base:np", "base:Block", "jit:kernel"])
def test_a_file_can_name_only_the_steppers_records(kind):
    with pytest.raises(TypeError, match="not a record"):
        log.from_plain({"kind": kind, "of": {}})
