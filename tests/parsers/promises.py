"""Checks of what every parser guarantees for any input, shared by the property tests and the fuzzer."""

import json
import math
from contextlib import suppress
from dataclasses import replace

import msgspec
import numpy as np

from aisleway.errors import InputError
from aisleway.ids import MAX_ID_LENGTH, normalize_id
from aisleway.messages import Message
from aisleway.site.records import Anchor
from benchmarks.scenes import START
from gateways.adverts.codec import decode_advert, decode_manufacturer_data, decode_service_data, encode_advert
from gateways.agent.hci_reports import advertising_reports
from gateways.formats.routing import sender_of
from streams.cluster.chunks import ChunkAssembler
from streams.cluster.serialization import deserialize, serialize
from streams.stages.ingest.stage import IngestStage
from streams.stages.track.steps import StepCollector
from tests import scans
from tests.sensor_logger import record

HALL = Anchor("hall", 10, 10, "1", aliases=("aa:00:00:00:00:01",))
SITE = replace(scans.SITE, anchors=(*scans.SITE.anchors, HALL), devices=("*",), calibration="off")
NOW = START + 3
MAC, UUID = "c1:a2:b3:c4:d5:e6", "00112233-4455-6677-8899-aabbccddeeff"
IBEACON = "0201061AFF4C00021500112233445566778899AABBCCDDEEFF00010007C5"
UID = "0303AAFE1716AAFE00EE00010203040506070809AABBCCDDEEFF0000"
TLM = "0303AAFE1116AAFE2000089815800000010000000064"
HCI_PACKET = bytes.fromhex(f"043e2a02010301e6d5c4b3a2c11e{IBEACON}ba")

_READING = {"id": f"{UUID}:1:7", "rssi": -70, "t": NOW, "tx": -59, "mac": MAC}
_ROWS = {name: [[0.1, 1.0, 9.7]] * 2 for name in ("accel", "gyro", "mag")} | {"rotation": [[0, 0, 0, 1]] * 2}
_RECORDS = [
    record("bluetooth-1", NOW, id=MAC, rssi=-70, manufacturerData=IBEACON[10:], serviceData=f"feaa:{UID[16:]}"),
    *(record("wifi", NOW, bssid=f"0a:00:00:00:00:0{n}", level=-60) for n in range(2)),
    record("pedometer", NOW, steps=7),
    *(record(name, NOW, x=0.1, y=1.0, z=9.7) for name in ("accelerometer", "gravity", "gyroscope", "magnetometer")),
    record("orientation", NOW, qx=0, qy=0, qz=0, qw=1),
]
_MINEW = {"type": "iBeacon", "mac": MAC, "rssi": -70, "timestamp": NOW}
DOCUMENTS = {
    "aisleway/test/scan/hall": {
        "t": NOW,
        "readings": [_READING],
        "batteries": [{"id": MAC, "volts": 2.9}],
        "waited": 0,
    },
    f"aisleway/test/scan/{MAC}": {"t": NOW, "readings": [_READING | {"id": "hall"}], "advertises": f"{UUID}:1:7"},
    f"aisleway/test/imu/{MAC}": {"t": NOW, "times": [NOW - 0.02, NOW]} | _ROWS,
    f"aisleway/test/steps/{MAC}": {"t": NOW, "steps": [{"t": NOW, "heading": 90, "length": 0.7}]},
    "aisleway/test/status/hall": {"online": True, "t": NOW, "radio": "scanning", "uptime_s": 9, "spool_bytes": 0},
    "sensor-logger": {"messageId": 1, "sessionId": "one", "deviceId": MAC, "payload": _RECORDS},
    f"espresense/devices/{MAC}/hall": {
        "mac": MAC,
        "id": f"iBeacon:{UUID}-1-7",
        "rssi": -70,
        "rssi@1m": -59,
        "mV": 2900,
    },
    f"home/hall/BTtoMQTT/{MAC}": {
        "id": MAC,
        "rssi": -70,
        "uuid": UUID,
        "major": 1,
        "minor": 7,
        "txpower": -59,
        "volt": 3,
    },
    "/gw/aa0000000001/status": [
        _MINEW | {"type": "Gateway"},
        _MINEW | {"ibeaconUuid": UUID, "ibeaconMajor": 1, "ibeaconMinor": 7, "ibeaconTxPower": -59},
        _MINEW | {"rawData": TLM},
    ],
    f"ruuvi/AA:00:00:00:00:01/{MAC}": {"rssi": -70, "gwts": NOW, "ts": NOW, "data": UID},
    "ingics/json": {"data": [f"$GPRP,C1A2B3C4D5E6,AA0000000001,-70,{IBEACON},{NOW}"]},
}
"""A valid payload of each kind of message, by its topic."""
SAMPLES = [
    *(Message(topic, json.dumps(document).encode(), NOW) for topic, document in DOCUMENTS.items()),
    Message("ingics", f"$GPRP,C1A2B3C4D5E6,AA0000000001,-70,{UID},{NOW}\r\n".encode(), NOW),
    Message("home/hall/LWT", b"online", NOW),
]


def check_messages(messages, site=SITE):
    """Check that ingest raises nothing, passes on only valid values and can still be saved. Return its batches."""
    ingest = IngestStage(site)
    batches = [batch for message in messages for batch in ingest.accept(message)]
    batches += ingest.advance(max(message.arrival for message in messages) + 1)
    IngestStage(site).restore(ingest.save())
    collector = StepCollector()
    for message in messages:
        sender_of(message)
    for batch in batches:
        assert deserialize(serialize(site.id, 1, batch).data).record.tick == batch.tick
        readings = batch.readings.compact()
        assert ((readings.rssi >= -127) & (readings.rssi < 0)).all()
        assert (np.isnan(readings.tx) | ((readings.tx >= -100) & (readings.tx <= -20))).all()
        assert ((readings.t > -1e12) & (readings.t < batch.tick + 5)).all()
        assert all(0 < len(name) <= MAX_ID_LENGTH and normalize_id(name) == name for name in readings.names)
        for _, steps in collector.accept(batch.motions, batch.tick):
            assert np.isfinite(steps).all()
            assert (steps[:, 0] < batch.tick + 5).all()
        for event in batch.events:
            assert all(abs(value) < 1e18 for value in (event.t, event.value or 0, *(event.figures or {}).values()))
            msgspec.json.encode(event)
    assert all(len(cause) < 1000 for _, cause in ingest.problems)
    return batches


def check_advert(data):
    """Check that no advert decoder raises, and that a decoded frame survives encoding and decoding again."""
    for frame in (decode_advert(data), decode_manufacturer_data(data), decode_service_data(data)):
        if frame is not None:
            assert all(math.isfinite(value) for value in msgspec.structs.astuple(frame) if isinstance(value, float))
            assert decode_advert(encode_advert(frame)) == frame


def check_hci_packet(packet):
    for address, rssi, advert in advertising_reports(packet) or ():
        assert (normalize_id(address), -128 <= rssi < 128, advert in packet) == (address, True, True)
        check_advert(advert)


def check_kafka_record(value):
    """Check that a bad Kafka record raises nothing but InputError, which the bridge and the workers count."""
    for read in (deserialize, ChunkAssembler().join):
        with suppress(InputError):
            read(value)
