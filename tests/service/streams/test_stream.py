"""What a stream makes of headers, gaps, a device's numbering and a broker's repeats."""

import json
from contextlib import closing

import pytest

from streamsolve import StreamsolveError
from streamsolve.service.ingest import bodies
from streamsolve.service.limits import Refusal
from streamsolve.service.schemas import StreamSettings
from streamsolve.service.store import Delivery, Store
from streamsolve.service.streams.registry import Streams

PLUG = StreamSettings(columns=["amps"], rhs="watts", topic="plugs/+/state")


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "service.db")) as opened:
        yield opened


def send(stream, body, delivery=None):
    text = body if isinstance(body, str) else json.dumps(body)
    layout = stream.layout(is_unanswered=delivery is not None)
    return stream.append(bodies.parse(text.encode(), layout), delivery)


def readings(start, stop, volts=230):
    return [{"amps": 1 + i % 7, "watts": volts * (1 + i % 7) + i % 3} for i in range(start, stop)]


def test_a_bare_n_matches_later_headers_with_the_first(store):
    stream = Streams(store).create("oven", StreamSettings(n=2))[0]
    send(stream, "one,fuel,heat\n" + "".join(f"1,{i},{3 + 2 * i}\n" for i in range(20)))
    stream = Streams(store).get("oven")
    receipt = send(stream, "heat,fuel,one\n" + "".join(f"{3 + 2 * i},{i},1\n" for i in range(20)))
    assert receipt.outliers == [] and stream.view.x == pytest.approx([3, 2])
    assert (stream.view.names, stream.view.rhs) == (["one", "fuel"], "heat")
    with pytest.raises(StreamsolveError, match=r"no field 'fuel'.*'oil'"):
        send(stream, "one,oil,heat\n1,2,7")


def test_a_message_that_lacks_a_field_is_counted_as_missing(store):
    stream = Streams(store).create("plug", PLUG)[0]
    with pytest.raises(StreamsolveError, match=r"no field 'amps'.*'Amps'"):
        send(stream, {"Amps": 1, "watts": 230})
    send(stream, readings(0, 50))
    receipt = send(stream, {"watts": 230, "linkquality": 90})
    assert receipt.missing == [0] and receipt.warning in stream.view.warnings
    view = Streams(store).get("plug").view
    assert (view.rows, view.outlier_rows, view.missing_values) == (51, 0, {"amps": 1})
    assert view.last_reading.verdict == "missing" and not len(stream.standing.memory.outliers.row)


def test_the_last_thousand_outliers_are_kept(store):
    stream, rows = Streams(store).create("plug", PLUG)[0], readings(0, 6000)
    for row in range(100, 6000, 5):
        rows[row]["watts"] += 5000 + row
    send(stream, rows[:3000])
    send(stream, rows[3000:])
    assert stream.view.outlier_rows == 1180
    assert Streams(store).get("plug").standing.memory.outliers.row.tolist() == list(
        range(1000, 6000, 5)
    )


def test_events_tell_of_the_status_and_of_a_new_solution(store):
    streams = Streams(store)
    stream = streams.create("plug", PLUG)[0]
    for start in range(0, 1000, 20):
        send(stream, readings(start, start + 20, volts=230 if start < 400 else 110))
    told = [(event.event, event.status) for event in streams.events]
    assert told == [
        ("status", "tracking"),
        ("status", "holding"),
        ("change", "tracking"),
        ("status", "tracking"),
    ]
    assert streams.events[2].row == stream.view.changes[0]
    assert streams.events[2].x == pytest.approx([110], abs=1)
    assert not Streams(store).events


@pytest.mark.parametrize("on_own_topic", [False, True])
def test_a_device_that_counts_from_zero_again_loses_no_row(store, on_own_topic):
    def publish(offset, amps):
        message = {"offset": offset, "amps": amps, "watts": 230 * amps}
        return send(stream, message, Delivery(0, "", on_own_topic=on_own_topic)).skipped

    stream = Streams(store).create("plug", PLUG)[0]
    assert [publish(offset, 1 + offset) for offset in (0, 1, 2, 2, 0)] == [0, 0, 0, 1, 1]
    assert publish(0, 7) == 0 and "as after a restart" in stream.view.warnings[-1]
    stream = Streams(store).get("plug")
    assert [publish(offset, 7 + offset) for offset in (0, 1, 2, 1)] == [1, 0, 0, 1]
    assert stream.view.rows == 6


def test_only_a_message_that_is_marked_and_known_is_a_repeat(store):
    stream = Streams(store).create("plug", PLUG)[0]
    deliveries = [(7, "a", False), (7, "a", True), (7, "a", False), (7, "b", True), (8, "b", True)]
    skipped = [send(stream, readings(0, 1), Delivery(*it)).skipped for it in deliveries]
    assert skipped == [0, 1, 0, 0, 0]


def test_topics_may_be_shared_but_not_overlap(store):
    streams = Streams(store)
    both = [streams.create(name, PLUG)[0] for name in ("first", "second")]
    assert streams.listening_on("plugs/kettle/state") == (both, ["kettle"])
    assert streams.listening_on("plugs/kettle/state/more") == ([], [])
    with pytest.raises(Refusal, match="overlaps"):
        streams.create("third", PLUG.model_copy(update={"topic": "plugs/kettle/#"}))
