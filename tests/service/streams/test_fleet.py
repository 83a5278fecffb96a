"""Messages for others, held values, and a stream for each device."""

import json
import re
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from streamsolve import StreamsolveError
from streamsolve.service.ingest import bodies
from streamsolve.service.ingest.batch import Batch
from streamsolve.service.limits import NAME_PATTERN, Refusal
from streamsolve.service.schemas import StreamSettings
from streamsolve.service.store import Delivery, Store
from streamsolve.service.streams import registry
from streamsolve.service.streams.holding import with_held_values
from streamsolve.service.streams.registry import Streams
from tests.service.fleets import PLUG, loads
from tests.service.streams.test_stream import send

NOON = 1_772_366_400


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "service.db")) as opened:
        yield opened


def create(store, name="s", **settings):
    streams = Streams(store)
    return streams, streams.create(name, StreamSettings(**PLUG | settings))[0]


def plug(count, volts=230, **more):
    return [{"current": amps, "power": watts, **more} for amps, watts in loads(count, volts)]


def write(stream, text):
    return stream.append(bodies.parse_points(text.encode(), stream.layout(), "s"))


def test_what_is_for_others_is_refused_at_first_and_then_counted(store):
    stream, other = create(store, time="at")[1], {"wifi": -60, "at": "a while ago"}
    with pytest.raises(StreamsolveError, match=r"no field 'current'.*'wifi'"):
        send(stream, other)
    send(stream, other, Delivery(0, ""))
    assert stream.view.rows == 0 and "'wifi'" in stream.view.warnings[0]
    send(stream, plug(50, at=NOON))
    for _ in range(20):
        assert send(stream, other).passed_over == 1
    assert send(stream, [other, {"current": 1, "power": 9000, "at": NOON}]).outliers == [1]
    for view in (stream.view, Streams(store).get("s").view):
        assert (view.rows, view.missing_rows, view.passed_over) == (51, 0, 22)
        assert (view.status, view.warnings) == ("tracking", [])


def test_a_sender_that_numbers_its_rows_has_none_passed_over(store):
    stream = create(store)[1]
    batch = bodies.parse(b"current,power\n1,230\n,\n2,460\n", stream.layout())
    assert stream.append(batch).rows == 2
    assert stream.append(Batch(batch.rows, offset=2, absent=batch.absent)).missing == [1]


@pytest.mark.parametrize("delivery", [None, Delivery(0, "", on_own_topic=True)])
@pytest.mark.parametrize("offset", [0, 7])
def test_an_offset_that_counts_nothing_costs_no_row(store, offset, delivery):
    stream = create(store)[1]
    send(stream, plug(30))
    steady = [{"current": 0, "power": 0, "offset": offset}] * 5
    for message in [*plug(20, offset=offset), *steady, plug(10, offset=offset)]:
        send(stream, message, delivery)
    assert (stream.view.rows, stream.view.warnings) == (65, [])


def test_an_offset_that_counts_still_makes_a_retry_safe(store):
    stream, rows = create(store)[1], [it | {"offset": at} for at, it in enumerate(plug(9))]
    assert [send(stream, rows[at]).skipped for at in (0, 0, 1, 2, 1)] == [0, 1, 0, 0, 1]
    with pytest.raises(Refusal, match="leaves a gap"):
        send(stream, rows[8])


POINTS = {
    "a field a line": ("m,a=1,b=2 current=1 5\nm,b=2,a=1 power=2 5", [[1, 2]]),
    "two measurements": ("amps,at=x current=1 5\ncpu idle=9 5\nwatts,id=y power=2 5", [[1, 2]]),
    "two devices": (
        "m,d=1 current=1 5\nm,d=2 current=3 5\nm,d=1 power=2 5\nm,d=2 power=4 5",
        [[1, 2], [3, 4]],
    ),
    "halves of two devices": ("m,d=1 current=1 5\nm,d=2 power=4 5", [[1, np.nan], [np.nan, 4]]),
    "a nanosecond apart": (
        f"m current=1 {NOON}000000000\nm power=2 {NOON}000000001",
        [[1, np.nan], [np.nan, 2]],
    ),
    "no times": ("m current=1\nm power=2\nm current=3\nm power=4", [[1, 2], [3, 4]]),
    "whole lines of one time": ("m current=1,power=2 5\nm current=3,power=4 5", [[1, 2], [3, 4]]),
    "a newline in a string": (
        'm note="a\r\n# b\nm current=9",current=1,power=2\r\nm current=3,power=4',
        [[1, 2], [3, 4]],
    ),
}


@pytest.mark.parametrize("case", POINTS)
def test_lines_of_one_time_are_one_point(store, case):
    text, rows = POINTS[case]
    batch = bodies.parse(text.encode(), create(store)[1].layout())
    np.testing.assert_array_equal(batch.rows[batch.places_of_ours()], rows)


def test_fields_that_never_come_together_are_told_of(store):
    assert "'hold'" in send(create(store)[1], "m current=1 5\nm power=2 6").warning


@pytest.mark.parametrize("settings", [{}, {"by": "host"}, {"hold": 60}])
def test_points_that_are_written_again_count_once(store, settings):
    def lines(start, stop):
        return "".join(f"m,host=a current=1,power=230 {NOON + i}\n" for i in range(start, stop))

    write(create(store, **settings)[1], lines(0, 3000))
    stream = Streams(store).get("s")
    write(stream, lines(0, 3010))
    write(stream, "m,host=a current=1,power=230\n" * 2)
    write(stream, "")
    assert stream.view.rows == 3012


def test_a_value_stands_for_the_hold_and_across_a_restart(store):
    def say(second, **fields):
        return send(Streams(store).get("s"), {"at": NOON + second, **fields})

    create(store, hold=60, time="at")
    assert say(0, power=230).missing == [0]
    assert say(1, current=2).rows == 1
    assert [say(second, power=460).missing for second in (2, 61, 62)] == [None, None, [0]]
    assert say(63, current=3, power=690).missing is None
    say(64, current="unavailable")
    assert say(65, power=690).missing == [0]


def test_holding_in_a_batch_is_holding_one_by_one():
    rng = np.random.default_rng(0)
    rows, times = rng.standard_normal((200, 4)), np.cumsum(rng.uniform(0, 2, 200))
    absent, last, expected = rng.random((200, 4)) < 0.7, {}, np.full((200, 3), np.nan)
    for i, j in np.ndindex(200, 3):
        if not absent[i, j]:
            last[j] = i
        if j in last and times[i] - times[last[j]] <= 3:
            expected[i, j] = rows[last[j], j]
    batch, held, found = Batch(rows, times=times, absent=absent), None, []
    for places in np.split(np.arange(200), [1, 2, 50]):
        part, held = with_held_values(batch.part(places), held, 3, 0)
        found.append(part.rows[:, :3])
    np.testing.assert_array_equal(np.concatenate(found), expected)


@pytest.mark.parametrize("settings", [{"by": "id"}, {"hold": 60}])
def test_with_by_or_hold_an_offset_counts_the_readings_sent(store, settings):
    def post(offset):
        stream, body = Streams(store).get("s"), json.dumps([{"other": 1}, *plug(2, id="a")])
        batch = bodies.parse(body.encode(), stream.layout())
        return stream.append(Batch(**vars(batch) | {"offset": offset}))

    create(store, **settings)
    assert [(it.rows, it.skipped) for it in map(post, (0, 0, 3))] == [(2, 0), (2, 3), (4, 0)]
    with pytest.raises(Refusal, match="has been sent 6 readings"):
        post(7)


def test_each_device_gets_a_stream_and_no_two_share_one(store):
    streams, fleet = create(store, by="id", half_life=500)
    streams.create("s.taken", StreamSettings(n=1))
    names = ["a", "A", "a b", "a_b", "a/b", "a\n", "é", "è", "<b>", "x" * 99, "x" * 98, "taken", 7]
    send(fleet, [it for at, name in enumerate(names) for it in plug(20, 100 + at, id=name)])
    streams = Streams(store)
    view = streams.get("s").view
    assert (view.rows, view.status, view.x) == (260, "tracking", None)
    assert len({*view.devices.values(), "s.taken"}) == 14 and view.devices["a"] == "s.a"
    for at, name in enumerate(map(str, names)):
        own = streams.get(view.devices[name]).view
        assert re.fullmatch(NAME_PATTERN, own.name) and own.x == pytest.approx([100 + at], abs=0.3)
        assert (own.device, own.parent, own.half_life, own.by) == (name, "s", 500, None)
    streams.remove("s.a")
    assert "a" not in streams.get("s").view.devices
    streams.remove("s")
    assert [it.name for it in streams.all()] == [it.name for it in store.streams()] == ["s.taken"]


def test_one_device_spoils_nothing_for_the_others(store, monkeypatch):
    monkeypatch.setattr(registry, "MAX_STREAMS", 3)
    fleet = create(store, by="id")[1]
    odd = [{"id": "door", "current": 0}, *plug(1), *plug(1, id="\ud800"), *plug(1, id="x" * 999)]
    garbled = {"id": "b", "current": 1, "power": "high"}
    receipt = send(fleet, [*odd, *plug(2, id="a"), garbled, *plug(1, id="b"), *plug(3, id="c")])
    assert (receipt.rows, receipt.missing, receipt.passed_over) == (4, [6], 7)
    assert list(fleet.view.devices) == ["a", "b"]
    told = " ".join(fleet.view.warnings)
    assert all(it in told for it in ("device 'c'", "limit of 3 streams", "'high'", "no 'id'"))
    for misuse in (lambda: send(fleet, "1,230"), lambda: fleet.predict(np.ones((1, 1)))):
        with pytest.raises(StreamsolveError, match=r"such as s\.a"):
            misuse()


def test_a_locked_state_is_named_and_takes_nothing(store, tmp_path):
    streams, fleet = create(store, by="id", hold=60)
    send(fleet, plug(1, id="a"))
    store._db.execute("PRAGMA busy_timeout = 1")
    with closing(sqlite3.connect(tmp_path / "service.db")) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(Refusal, match=r"locked.*other program") as refusal:
            send(fleet, [{"id": "a", "current": None}, *plug(1, id="b")])
    assert refusal.value.status == 503 and [it.name for it in streams.all()] == ["s", "s.a"]
    assert send(fleet, [{"id": "a", "power": 1}, *plug(1, id="b")]).missing is None
    assert Streams(store).get("s").view == fleet.view and fleet.view.rows == 3
