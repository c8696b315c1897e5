"""Tests that a sender that exceeds a limit, or sends impossible values, harms no other sender.

The limits are those in docs/run/limits.md.
"""

import gc
import json
import math
import tracemalloc
from collections import Counter
from dataclasses import replace
from functools import cache

import pytest

from aisleway.files.recordings import read_recordings
from aisleway.messages import Message
from aisleway.site.folder import load_site
from benchmarks.scenes import START, positions_in
from streams.stages import tally
from streams.stages.ingest import senders
from streams.stages.ingest.stage import IngestStage
from streams.stages.track.steps import StepCollector
from tests.scans import GATEWAY, SITE, devices, events, heard, run, scan
from tests.sensor_logger import batch, record

MIB = 1 << 20
TAG = heard({"id": "tag"}, range(12))


@cache
def undisturbed():
    return run(TAG)[0]


def message(topic, payload, second=3):
    return Message(topic, payload if isinstance(payload, bytes) else json.dumps(payload).encode(), START + second)


def padded(size, second, sender="loud"):
    return scan(sender, second, unknown="x" * (size - 100))


def tally_of(stage, messages):
    batches = [made for each in messages for made in stage.accept(each)] + stage.advance(messages[-1].arrival + 60)
    return sum((Counter(made.tally) for made in batches), Counter())


def holding(kind, count):
    """Return a topic, and a payload with `count` entries of one kind."""
    t, reading = START + 3, {"id": "x", "rssi": -70}
    return {
        "readings": lambda: ("aisleway/test/scan/loud", {"t": t, "readings": [reading] * count}),
        "malformed readings": lambda: ("aisleway/test/scan/loud", {"t": t, "readings": [0] * count}),
        "batteries": lambda: (
            "aisleway/test/scan/loud",
            {"t": t, "readings": [], "batteries": [{"id": "x", "volts": 0}] * count},
        ),
        "rows": lambda: ("aisleway/test/imu/loud", {"t": t, "times": [t] * count, "accel": [[0, 0, 9]] * count}),
        "steps": lambda: ("aisleway/test/steps/loud", {"t": t, "steps": [{"t": t}] * count}),
        "Minew": lambda: ("/gw/loud/status", [{"mac": "x", "rssi": -70}] * count),
        "Ingics": lambda: ("ingics", b"$GPRP,X,LOUD,-70,\n" * count),
        "Sensor Logger": lambda: ("sensor-logger", {"deviceId": "loud", "payload": [{"name": "x", "time": 0}] * count}),
    }[kind]()


LIMITS = {"rows": 20_000, "steps": 10_000} | dict.fromkeys(
    ("readings", "malformed readings", "batteries", "Minew", "Ingics", "Sensor Logger"), 50_000
)


@pytest.mark.parametrize(("kind", "limit"), LIMITS.items())
def test_a_message_with_one_entry_too_many_is_refused_whole(kind, limit, caplog):
    assert not tally_of(IngestStage(SITE), [TAG[0], message(*holding(kind, limit))])[tally.MESSAGE_OVER_LIMIT]
    outputs, counts = run([*TAG, message(*holding(kind, limit + 1))])
    assert (outputs, counts[tally.MESSAGE_OVER_LIMIT]) == (undisturbed(), 1)
    assert f"the limit is {limit:,}" in caplog.text


JSON_TOPICS = [
    *(f"aisleway/test/{kind}/loud" for kind in ("scan", "imu", "steps", "status", "sensor-logger")),
    *("espresense/devices/x/loud", "home/loud/BTtoMQTT/x", "/gw/loud/status", "ruuvi/loud/x", "ingics"),
]


@pytest.mark.parametrize("topic", JSON_TOPICS)
def test_a_payload_that_is_too_large_or_too_deep_is_refused_in_every_format(topic, caplog):
    deep = (b"[" if topic.startswith("/gw") else b'{"unknown":') + b"[" * 100_000
    outputs, counts = run([*TAG, message(topic, b" " * (4 * MIB + 1)), message(topic, deep)])
    assert (outputs, counts[tally.MESSAGE_OVER_LIMIT]) == (undisturbed(), 2)
    assert "the limit is 4 MiB" in caplog.text
    assert "nested too deeply" in caplog.text


def test_a_hundred_levels_of_nesting_are_read():
    assert devices(heard({"id": "tag"}, unknown=json.loads("[" * 100 + "]" * 100))) == {"tag"}


def test_an_id_may_have_200_characters_and_no_more(caplog):
    for length, expected in ((200, {"x" * 200, "y" * 200}), (201, set())):
        assert devices(heard({"id": "x" * length}) + heard({"id": GATEWAY}, sender="y" * length)) == expected
    assert "longer than 200 characters" in caplog.text


def test_the_ids_of_devices_that_have_left_are_let_go_within_half_an_hour():
    stage = IngestStage(SITE)
    tracemalloc.start()
    stage.accept(scan(GATEWAY, 1, *({"id": f"{n:0200}"} for n in range(2000))))
    stage.advance(START + 2)
    at_first, _ = tracemalloc.get_traced_memory()
    stage.advance(START + 1803)
    gc.collect()  # Empties Python's own lists of spare tuples, which hold no id.
    later, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert at_first > 2000 * 200 > 10 * later


def test_long_ids_and_topics_are_not_kept_in_memory():
    stage = IngestStage(SITE)
    tracemalloc.start()
    for n in range(40):
        long = f"{n}{' ' * 50_000}"
        stage.accept(scan(long, n, {"id": long}, {"id": f"{long}x"}))
        stage.accept(
            message(f"espresense/devices/{long}/{GATEWAY}", {"id": "eddy:" + "0" * 20 + "-" + "0" * 12, "mac": long}, n)
        )
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 40 * 50_000 / 2


def test_a_sender_past_its_rate_is_refused_until_the_window_ends_and_no_other_is(caplog):
    big = padded(4 * MIB, 3)
    outputs, counts = run([*TAG, *[big] * 50, big._replace(arrival=START + 10.5)])
    assert outputs == undisturbed()
    assert counts[tally.MESSAGE_OVER_RATE] == 50 - 160 * MIB // (len(big.payload) + 512)
    assert "scan/loud: it sends more than the limit of 16 MiB a second" in caplog.text


def test_another_makers_gateway_has_the_same_rate_over_all_its_topics():
    payload = json.dumps({"rssi": -70, "unknown": "x" * (4 * MIB - 1000)}).encode()
    flood = [message(f"ruuvi/loud/tag-{n}", payload) for n in range(45)]
    assert tally_of(IngestStage(SITE), [*flood, message("ruuvi/other/tag", payload)])[tally.MESSAGE_OVER_RATE] == 5


def test_a_flood_of_statuses_makes_a_bounded_number_of_events():
    outputs, counts = run(TAG + [message(f"aisleway/test/status/{GATEWAY}", {"online": True})] * 5000)
    assert len(events(outputs, "vitals")) == counts[tally.MESSAGE_STATUS] < 2560
    assert positions_in(outputs) == positions_in(undisturbed())


def test_a_gateway_that_hears_10_000_devices_ten_times_a_second_is_not_limited():
    reading = {"id": "00112233-4455-6677-8899-aabbccddeeff:1:7", "t": START + 0.123, "mac": "c1:a2:b3:c4:d5:e6"}
    size = len(scan(GATEWAY, 0, *[reading] * 10_000).payload)
    big = padded(size, 0, GATEWAY)
    sent = [big._replace(arrival=START + n / 10) for n in range(120)]
    assert tally_of(IngestStage(SITE), sent)[tally.MESSAGE_ACCEPTED] == 120


def test_an_agents_full_spool_is_not_limited_even_if_it_comes_at_once():
    assert tally_of(IngestStage(SITE), [padded(MIB, 0, GATEWAY)] * 96)[tally.MESSAGE_ACCEPTED] == 96


@pytest.mark.parametrize("has_state", [True, False])
def test_a_brokers_backlog_is_not_limited_though_it_drains_far_above_the_rate(has_state):
    before, stage = IngestStage(SITE), IngestStage(SITE)
    before.accept(TAG[0])
    if has_state:
        stage.restore(before.save())
    stage.expect_backlog(START + 600)
    assert tally_of(stage, [padded(4 * MIB, 600, GATEWAY)] * 60)[tally.MESSAGE_ACCEPTED] == 60


def test_a_clock_that_is_set_back_on_the_server_limits_nobody():
    big = padded(4 * MIB, 0, GATEWAY)
    sent = [scan(GATEWAY, 3600), *(big._replace(arrival=START + second) for second in range(45))]
    stage = IngestStage(SITE)
    assert tally_of(stage, [*sent, scan(GATEWAY, 3601)])[tally.MESSAGE_ACCEPTED] == 47


def test_being_behind_does_not_lift_the_rate():
    stage, big = IngestStage(SITE), padded(4 * MIB, 2)
    stage.accept(TAG[0])
    stage.expect_backlog(START + 2)
    assert tally_of(stage, [big] * 45)[tally.MESSAGE_OVER_RATE] == 6


def test_senders_past_their_limit_are_still_located_and_push_no_other_out(monkeypatch, caplog):
    monkeypatch.setattr(senders, "MAX_SENDERS", 5)
    crowd = [scan(f"passer-{n}", -1) for n in range(5)]
    assert devices(crowd + TAG + heard({"id": GATEWAY}, sender="phone")) == {"tag", "phone"}
    assert "scan/phone: the site has reached its limit of 5 senders" in caplog.text
    assert GATEWAY not in caplog.text


@pytest.mark.parametrize("recording", ["office/references.jsonl.gz", "mall/walks/F4.jsonl.gz", "steps/walks.jsonl.gz"])
def test_no_message_of_a_real_recording_is_refused(shared, recording):
    messages = list(read_recordings([shared / "data" / recording]))
    site = replace(load_site(shared / "data/office"), id=messages[0].topic.split("/")[1])
    assert tally_of(IngestStage(site), messages)[tally.MESSAGE_ACCEPTED] == len(messages)


def walking(kind, second, t=None, value=None):
    """Return a phone's message for one second of walking. `t` replaces its clock, and `value` what it measures."""
    start = START + second if t is None else t
    is_time = isinstance(start, float) and abs(start) < 1e20
    times = [start - 1 + n / 25 if is_time else start for n in range(1, 26)]
    ups = [9.8 + 3 * math.sin(4 * math.pi * n / 25) if value is None else value for n in range(25)]
    if kind == "sensor-logger":
        records = [record("totalacceleration", 0, x=0, y=0, z=up) for up in ups]
        for entry, taken in zip(records, times, strict=True):
            entry["time"] = taken * 1e9 if is_time else taken
        return batch(second, START + second, records)
    odd = {} if value is None else dict.fromkeys(("gyro", "mag"), [[value] * 3] * 25) | {"rotation": [[value] * 4] * 25}
    payload = {
        "scan": {"readings": [{"id": GATEWAY, "rssi": -70 if value is None else value, "t": start, "tx": value}]},
        "imu": {"times": times, "accel": [[0, 0, up] for up in ups]} | odd,
        "steps": {"steps": [{"t": taken, "heading": value, "length": value} for taken in times[11::13]]},
    }[kind]
    return message(f"aisleway/test/{kind}/phone", {"t": start} | payload, second)


POISONS = [
    *({"t": t} for t in (math.nan, "inf", 1e308, -1e308, START + 1800, 9e10)),
    *({"value": value} for value in (math.nan, math.inf, "nan", 1e308, 10**400)),
]


@pytest.mark.parametrize("kind", ["scan", "imu", "steps", "sensor-logger"])
def test_wild_times_and_values_move_no_other_device_and_the_sender_is_located_throughout(kind):
    listening = [walking("scan", second) for second in range(12)]
    wild = [walking(kind, 3 + n // 3, **poison) for n, poison in enumerate(POISONS)]
    positions = positions_in(run(TAG + listening + wild)[0])
    assert [p for p in positions if p.device == "tag"] == positions_in(undisturbed())
    own = [p for p in positions if p.device == "phone"]
    assert {p.t - START for p in own} >= set(range(2, 17))
    assert all(math.dist((p.x, p.y), (5, 5)) < 6 and 0 < p.accuracy < 20 for p in own)


@pytest.mark.parametrize("kind", ["imu", "steps", "sensor-logger"])
@pytest.mark.parametrize("wild_seconds", [[0], [4], [2, 3, 4, 5]])
def test_a_phones_steps_are_counted_again_after_wild_times_and_values(kind, wild_seconds):
    for poison in POISONS:
        stage, collector = IngestStage(SITE), StepCollector()
        sent = [walking(kind, second, **(poison if second in wild_seconds else {})) for second in range(20)]
        batches = [made for each in sent for made in stage.accept(each)] + stage.advance(START + 21)
        steps = [step for b in batches for _, taken in collector.accept(b.motions, b.tick) for step in taken.tolist()]
        assert all(math.isfinite(value) for step in steps for value in step)
        assert sum(START + 13.1 < step[0] < START + 18.1 for step in steps) == 10, poison


@pytest.mark.parametrize("value", [math.nan, math.inf, 1e308, 10**400, 9e10])
@pytest.mark.parametrize("field", ["t", "uptime_s", "spool_bytes"])
def test_a_wild_status_changes_no_position_and_no_later_status(field, value):
    payloads = [{"online": True, field: value}, {"online": True, "uptime_s": 7}]
    statuses = [message(f"aisleway/test/status/{GATEWAY}", status, 3 + n) for n, status in enumerate(payloads)]
    outputs, _ = run(TAG + statuses)
    assert positions_in(outputs) == positions_in(undisturbed())
    assert all(abs(value) < 1e15 for event in events(outputs, "vitals") for value in event.figures.values())
    assert events(outputs, "vitals")[-1].figures["uptime_s"] == 7
