"""Readings with names, as devices and hubs write them."""

import gzip
import json
import time
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamsolve import StreamsolveError
from streamsolve.service.ingest import bodies, times
from streamsolve.service.ingest.batch import Layout
from streamsolve.service.limits import MAX_NESTING, Refusal

LAYOUT = Layout(2, ["meter.load", "on", "heat"], time="at", gaps=["err"])
NOON = 1_772_366_400
FIRST = {"at": "2026-03-01T12:00:00Z", "meter": {"load": 2.5, "unit": "kW"}, "on": True, "heat": 9}
SECOND = {"heat": "unavailable", "on": "OFF", "meter.load": "-4", "at": 1000 * (NOON + 1)}
SPELLINGS = {
    "list": json.dumps([FIRST, SECOND]),
    "lines": f"{json.dumps(FIRST)}\r\n{json.dumps(SECOND)}\n",
    "lacking": json.dumps([FIRST, {"at": NOON + 1, "meter": {"load": -4}, "on": 0}]),
    "csv": f"heat,x,on,meter.load,at\n9,a,on,2.5,{NOON}\nunknown,,0,-4,2026-03-01T13:00:01+01:00",
    "european csv": f"at;meter.load;on;heat\r\n{NOON};2,5;1;9\r\n{NOON + 1};-4;0;ERR\r\n",
    "line protocol": f"meter,site=a load=2.5,on=t,heat=9i {NOON}000000000\n"
    f"# a comment\nmeter load=-4i,on=false {NOON + 1}000000000\n",
    "escapes": f'a\\ b,on=1,c=d\\,e meter.load=2.5,note="x=1, \\"y\\"",heat=9u {NOON}\n'
    f'm meter.load=-4e0,on=F,heat="unknown" {NOON + 1}',
}


def parse(text, layout=LAYOUT, **options):
    return bodies.parse(text if isinstance(text, bytes) else text.encode(), layout, **options)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_readings(spelling):
    for body in (SPELLINGS[spelling], gzip.compress(SPELLINGS[spelling].encode())):
        batch = parse(body)
        np.testing.assert_array_equal(batch.rows, [[2.5, 1, 9], [-4, 0, np.nan]])
        assert batch.times.tolist() == [NOON, NOON + 1]


def test_a_first_row_of_gaps_is_no_header():
    batch = parse("unavailable,unknown,unavailable\n1,2,3", Layout(2))
    assert batch.names is None and np.isnan(batch.rows[0]).all() and len(batch.rows) == 2


def test_a_list_inside_a_message_is_named_by_place():
    layout = Layout(1, ["ENERGY.Current.1", "ENERGY.Power.1"])
    message = '{"ENERGY": {"Current": [0, 0.5], "Power": [0, 115]}}'
    assert parse(message, layout).rows.tolist() == [[0.5, 115]]


@pytest.mark.parametrize("unit", times.PER_SECOND.values())
def test_a_time_is_read_in_any_unit(unit):
    count = NOON * int(unit)
    assert times.as_times([count, str(count), None], "at")[:2].tolist() == [NOON, NOON]
    assert parse(f"m meter.load=1,on=1,heat=1 {count}").times.tolist() == [NOON]


def test_a_time_without_a_zone_is_local(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1")
        time.tzset()
        found = times.as_times(["2026-03-01T13:00:00", "2026-03-01 12:00:00.250000001Z"], "at")
    time.tzset()
    assert found.tolist() == [NOON, NOON + 0.25]


def test_a_lone_message_may_lack_a_field_but_a_batch_may_not():
    lenient, message = replace(LAYOUT, may_lack=True), {"at": NOON, "on": 1, "meter": {"kW": 2}}
    batch = parse(json.dumps(message), lenient)
    assert np.isnan(batch.rows).tolist() == [[True, False, True]] and "'meter.kW'" in batch.lack
    for body in (json.dumps([message]), "at,on,meter.kW\n1,1,2", f"{json.dumps(message)}\n" * 2):
        with pytest.raises(StreamsolveError, match=r"no field 'meter.load'.*'on'.*'meter.kW'"):
            parse(body, lenient)


FAULTS = {
    "Row 1: 'heat' is 'hot', not a number": json.dumps([FIRST, FIRST | {"heat": "hot"}]),
    "such as 'heat.0'": json.dumps(FIRST | {"heat": [1, 2]}),
    "'at' is 'noon', not a time": json.dumps(FIRST | {"at": "noon"}),
    "'at' is 1e.30, not a time": json.dumps(FIRST | {"at": 1e30}),
    "Row 1 is 7, not an object": json.dumps([FIRST, 7]),
    f"limit is {MAX_NESTING} levels": '{"a":' * 33 + "1" + "}" * 33,
    r"Row 1 \(line 2\) is not line protocol": "m meter.load=1,on=1,heat=1\nm heat",
    "Row 0 .* is not line protocol": "m meter.load=1=on,1,heat=1",
    "has 'on' twice": "at,on,on,meter.load,heat\n1,1,1,1,1",
    "but the header has 4": "at,on,meter.load,heat\n1,1,1",
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named(fault):
    with pytest.raises(StreamsolveError, match=fault):
        parse(FAULTS[fault])


def test_brackets_in_text_are_no_nesting():
    assert len(parse(json.dumps(FIRST | {"note": '\\"' + "[" * 100})).rows) == 1


def test_the_limit_holds_after_unzipping(monkeypatch):
    monkeypatch.setattr(bodies, "MAX_BODY_BYTES", 100_000)
    body = gzip.compress(bytes(1_000_000)) * 50
    tracemalloc.start()
    with pytest.raises(Refusal, match="Unzipped") as refusal:
        parse(body)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert refusal.value.status == 413 and peak < 1_000_000


PIECES = [*'{}[]",:;= \\\n\t\r\0#.-ié', "1e999", "9" * 30, "null", "\\ud800", "NaN", "true", "²"]
DAMAGE = st.lists(
    st.tuples(
        st.integers(0, 999),
        st.integers(0, 12),
        st.sampled_from([it.encode() for it in PIECES]) | st.binary(max_size=3),
    ),
    min_size=1,
    max_size=3,
)


def damaged(body, damage):
    for at, length, piece in damage:
        at %= len(body) + 1
        body = body[:at] + piece + body[at + length :]
    return body


@settings(max_examples=60)
@given(DAMAGE)
def test_a_damaged_body_is_read_or_refused_on_one_line(damage):
    whole = [text.encode() for text in SPELLINGS.values()]
    for body in (*whole, gzip.compress(whole[0], mtime=0)):
        try:
            batch = parse(damaged(body, damage))
            assert batch.rows.shape[1] == 3 and batch.rows.dtype == float
        except StreamsolveError as error:
            assert "\n" not in str(error)
