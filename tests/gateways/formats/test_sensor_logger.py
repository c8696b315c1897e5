"""Tests the Sensor Logger format through the ingest stage, in the conventions of Android and iOS."""

import json
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aisleway.files.recordings import read_recordings
from aisleway.messages import Message
from aisleway.site.records import Anchor
from gateways.formats.routing import Router, subscriptions
from streams.stages import tally
from streams.stages.ingest.stage import IngestStage
from streams.stages.records import WIFI, Readings
from tests.sensor_logger import as_iphone_hears, as_sensor_logger, batch, device_messages, record
from tests.streams.live.room import room

T = 1_790_000_000
MAC = "C1:A2:B3:C4:D5:E6"


@pytest.fixture(scope="module")
def walk(shared):
    return device_messages(shared / "data/mall/walks/F2.jsonl.gz")


def ingested(messages, restart_at=None):
    ingest, batches = IngestStage(room("mall")), []
    for i, message in enumerate(messages):
        if i == restart_at:
            batches += ingest.flush()
            saved, ingest = ingest.save(), IngestStage(room("mall"))
            ingest.restore(saved)
        batches += ingest.accept(message)
    batches += ingest.flush()
    motions = [motion for each in batches for motion in each.motions]
    r = Readings.join([each.readings for each in batches])
    columns = (r.subject, r.other, r.address, r.rssi, r.stamp_ms, r.flags & WIFI)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return SimpleNamespace(
        readings=sorted((r.names[a], r.names[b], r.names[c], *rest) for a, b, c, *rest in rows),
        tx=r.tx.tolist(),
        steps=[step.t for motion in motions if motion.steps for step in motion.steps.steps],
        count=lambda key: sum(each.tally.get(key, 0) for each in batches),
        **{
            name: np.array([row for motion in motions if motion.imu for row in getattr(motion.imu, name) or ()])
            for name in ("times", "accel", "gyro", "mag", "rotation")
        },
    )


def headings(rotation):
    east, north, _ = Rotation.from_quat(rotation).apply((0, 1, 0)).T
    return np.exp(1j * np.arctan2(east, north))


def assert_same(found, native):
    assert len(native.times) > 500
    for name in ("times", "accel", "gyro", "mag"):
        np.testing.assert_allclose(getattr(found, name), getattr(native, name), rtol=0, atol=1e-5)
    np.testing.assert_allclose(headings(found.rotation), headings(native.rotation), atol=1e-5)
    assert found.readings == native.readings != []


def without(messages, *sensors):
    documents = [json.loads(message.payload) for message in messages]
    kept = [d | {"payload": [r for r in d["payload"] if not r["name"].startswith(sensors)]} for d in documents]
    return [m._replace(payload=json.dumps(d).encode()) for m, d in zip(messages, kept, strict=True)]


@pytest.mark.parametrize("standardised", [False, True])
@pytest.mark.parametrize("platform", ["android", "ios"])
@pytest.mark.slow
def test_a_real_walk_means_the_same_in_every_convention(walk, platform, standardised):
    native = ingested(as_iphone_hears(walk) if platform == "ios" else walk)
    assert_same(ingested(as_sensor_logger(walk, platform, standardised)), native)


@pytest.mark.slow
def test_the_compass_tells_androids_frame_where_nothing_else_does(walk):
    found = ingested(without(as_sensor_logger(walk, "android"), "total", "bluetooth", "wifi"))
    np.testing.assert_allclose(headings(found.rotation), headings(ingested(walk).rotation), atol=1e-5)


@pytest.mark.parametrize("standardised", [False, True])
def test_without_orientation_the_sign_comes_from_how_the_phone_is_first_held(walk, standardised):
    found = ingested(without(as_sensor_logger(walk, "ios", standardised), "orientation"))
    np.testing.assert_allclose(found.accel, ingested(walk).accel, atol=1e-5)


def test_swapped_and_repeated_batches_and_a_restart_change_nothing(walk):
    batches = as_sensor_logger(walk, "ios")
    order = [0, 1, 3, 2, 2, 4, 0, 7, 5, 6, *range(8, len(batches))]
    arrivals = np.maximum.accumulate([batches[i].arrival for i in order]).tolist()
    found = ingested([batches[i]._replace(arrival=t) for i, t in zip(order, arrivals, strict=True)], restart_at=3)
    assert_same(found, ingested(as_iphone_hears(walk)))
    assert found.count(tally.MESSAGE_REPEATED) == 2


def test_a_lost_batch_costs_only_its_own_samples(walk):
    batches = as_sensor_logger(walk, "android")
    lost = ingested([batches.pop(3)]).times
    assert sorted([*ingested(batches).times, *lost]) == pytest.approx(ingested(walk).times.tolist(), abs=1e-5)


def test_sensors_at_different_rates_meet_on_the_accelerometers_times():
    def records(second):
        fast, slow = second + np.arange(100) / 100, second + 0.033 + np.arange(10) / 10
        return [
            *(record("totalacceleration", T + t, x=0, y=0, z=9.8) for t in fast),
            *(record("gyroscope", T + t, x=t, y=0, z=0) for t in slow),
            *(record("orientation", T + t, qx=0, qy=0, qz=0, qw=(-1) ** i) for i, t in enumerate(slow)),
        ]

    found = ingested([batch(second, T + second + 1, records(second)) for second in range(3)])
    assert found.times - T == pytest.approx(np.arange(294) / 100, abs=1e-5)
    assert found.gyro[4:, 0] == pytest.approx(found.times[4:] - T, abs=1e-5)
    assert np.abs(found.rotation[:, 3]) == pytest.approx(1)


def test_a_beacon_is_known_by_its_advert_and_bad_records_cost_only_themselves():
    data = "4c00021500112233445566778899aabbccddeeff00010107c5"
    records = [
        record("bluetooth", T, id=MAC, rssi=-70, manufacturerData=data),
        record("bluetooth-5A", T, id="5A0B6F3C-1111-4222-8333-444455556666", rssi="-71", manufacturerData=data),
        record("bluetooth", T, id=MAC, rssi=-72, manufacturerData="not hex"),
        record("bluetooth", T, id=MAC, rssi=None),
        record("bluetooth", T, id=MAC, rssi=math.nan),
        record("bluetooth", T, id=MAC, rssi=127),
        record("bluetooth", 2 * T, id=MAC, rssi=-60),
        record("bluetoothmetadata", T, id=MAC),
        record("gyroscope", T, x=None),
        record("orientation", T, qx=0, qy=0, qz=0, qw=0),
        7,
    ]
    found = ingested([batch(0, T, records, "Phone")])
    beacon, mac = "00112233-4455-6677-8899-aabbccddeeff:1:263", MAC.lower()
    expected = [("phone", beacon, beacon, -71), ("phone", beacon, mac, -70), ("phone", mac, mac, -72)]
    assert [reading[:4] for reading in found.readings] == expected
    assert found.tx[:2] == [-59, -59]
    assert (found.count(tally.MALFORMED), found.count(tally.BAD_RSSI)) == (4, 1)


@pytest.mark.parametrize("payload", [b"", b"[]", b"\xff", b'{"payload": []}', b'{"deviceId": "p", "payload": 3}'])
def test_a_payload_that_is_not_a_batch_is_counted(payload):
    found = ingested([Message("sensor-logger", payload, T), batch(0, T, [record("wifi", T, bssid=MAC, level=-60)])])
    assert (found.count(tally.MESSAGE_MALFORMED), len(found.readings)) == (1, 1)


def test_an_unchanged_wifi_entry_keeps_the_time_when_it_was_first_listed():
    def scan(second, level):
        return [record("wifi", T + second, bssid=name, level=db) for name, db in (("cached", -60), ("fresh", level))]

    found = ingested([batch(0, T, scan(0, -70)), batch(1, T + 2, scan(2, -71))])
    assert {(r[1], r[4] / 1000 - T) for r in found.readings} == {("cached", 0), ("fresh", 0), ("fresh", 2)}


def test_the_pedometer_counts_only_where_no_acceleration_is_sent():
    counts = [[record("pedometer", T + 2 * i, steps=100 + 4 * i)] for i in range(3)]
    alone = ingested([batch(i, T + 2 * i, records) for i, records in enumerate(counts)])
    assert [t - T for t in alone.steps] == [0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4]
    both = [[*records, record("totalacceleration", T + 2 * i, x=0, y=0, z=9)] for i, records in enumerate(counts)]
    assert ingested([batch(i, T + 2 * i, records) for i, records in enumerate(both)]).steps == []


@pytest.mark.parametrize(
    ("topic", "devices"),
    [
        ("aisleway/mall/sensor-logger", ["phone"]),
        ("aisleway/mall/sensor-logger/Cart%2F7", ["cart/7"]),
        ("aisleway/other/sensor-logger", []),
    ],
)
def test_a_topic_may_name_the_site_and_the_device(topic, devices):
    found = ingested([batch(0, T, [record("bluetooth", T, id=MAC, rssi=-70)], topic=topic)])
    assert [reading[0] for reading in found.readings] == devices


def test_a_topic_without_a_site_is_for_the_only_site_or_the_senders():
    hall = replace(room("hall"), anchors=(Anchor("tablet", 0, 0, "1"),))
    assert Router([room()]).site_of(batch(0, T, [])) == "room"
    assert Router([room(), hall]).site_of(batch(0, T, [])) is None
    assert Router([room(), hall]).site_of(batch(0, T, [], "Tablet")) == "hall"
    assert "sensor-logger" not in subscriptions("room", is_only_site=False)


def test_a_recorded_batch_without_an_arrival_came_with_its_last_sample(tmp_path):
    payload = json.loads(batch(0, 0, [record("light", T + 1), record("light", T)]).payload)
    (tmp_path / "a.jsonl").write_text(json.dumps({"topic": "sensor-logger", "payload": payload}))
    assert [message.arrival for message in read_recordings([tmp_path / "a.jsonl"])] == [T + 1]
