"""Tests other makers' gateway formats through the ingest stage, with messages shaped as the makers document them."""

import json
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aisleway.files.recordings import recording_line
from aisleway.messages import Message
from aisleway.site.records import Anchor
from benchmarks.recorded import mean_score, score
from benchmarks.scenes import open_site
from benchmarks.sender_formats import WRITERS, rewrite
from gateways.formats.espresense import without_keys
from gateways.formats.gateway_format import topic_matches
from gateways.formats.routing import Router, subscriptions
from streams.stages import tally
from streams.stages.ingest.stage import IngestStage
from streams.stages.records import FILTERED, Readings
from tests.office import office_walks
from tests.scans import devices

NOW = 1_790_000_001.0
MAC, UUID = "c1:a2:b3:c4:d5:e6", "00112233-4455-6677-8899-aabbccddeeff"
BEACON, EDDYSTONE = f"{UUID}:1:7", "00010203040506070809:aabbccddeeff"
IBEACON = "0201061AFF4C00021500112233445566778899AABBCCDDEEFF00010007C5"
UID = "0303AAFE1716AAFE00EE00010203040506070809AABBCCDDEEFF0000"
TLM = "0303AAFE1116AAFE2000089815800000010000000064"
KEY = "ec0234a357c8ad05341010a60a397d9b"
SITE = replace(open_site(20, 20, 10), anchors=(Anchor("hall", 5, 5, "1", aliases=("aa:00:00:00:00:01",)),))


def message(topic, payload, arrival=NOW):
    return Message(topic, (payload if isinstance(payload, str) else json.dumps(payload)).encode(), arrival)


def espresense(name, arrival=NOW, mac="c1a2b3c4d5e6", **more):
    payload = {"mac": mac, "id": name, "rssi": -70, "rssi@1m": -59, "rxAdj": 0, "distance": 2.84, "int": 310}
    return message(f"espresense/devices/{name}/Hall", payload | more, arrival)


def theengs(**more):
    return message("home/hall/BTtoMQTT/C1A2B3C4D5E6", {"id": MAC.upper(), "rssi": -70} | more)


def minew(*entries):
    tags = [{"type": "Unknown", "mac": "C1A2B3C4D5E6", "rssi": -70} | entry for entry in entries]
    return message("/gw/aa0000000001/status", [{"type": "Gateway", "mac": "AA0000000001"}, *tags])


def ruuvi(data, **more):
    return message(f"ruuvi/AA:00:00:00:00:01/{MAC.upper()}", {"rssi": -70, "data": data} | more)


def ingics(data, tail="", rssi=-70):
    return f"$GPRP,C1A2B3C4D5E6,AA0000000001,{rssi},{data}{tail}"


def ingest(*messages, site=SITE):
    stage = IngestStage(site)
    batches = [batch for each in messages for batch in stage.accept(each)] + stage.advance(NOW + 5)
    events = [event for batch in batches for event in batch.events]
    counted = sum((Counter(batch.tally) for batch in batches), Counter())
    return Readings.join([batch.readings for batch in batches]), counted, events, stage.problems


def rows(readings):
    return [(readings.names[s], readings.names[o]) for s, o in zip(readings.subject, readings.other, strict=True)]


IBEACON_FIELDS = {"ibeaconUuid": UUID.replace("-", "").upper(), "ibeaconMajor": 1, "ibeaconMinor": 7}
BEACONS = [
    (espresense(f"iBeacon:{UUID}-1-7"), BEACON, 0),
    (espresense(f"altBeacon:{UUID}-1-7"), BEACON, 0),
    (espresense("eddy:0001020304040506070809-aabbccddeeff"), EDDYSTONE, 0),
    (theengs(model_id="IBEACON", uuid=UUID.replace("-", ""), major=1, minor=7, txpower=-59), BEACON, 0),
    (theengs(manufacturerdata=IBEACON[10:]), BEACON, 0),
    (theengs(servicedata=UID[16:], servicedatauuid="0xfeaa"), EDDYSTONE, 0),
    (minew({"rawData": IBEACON, "timestamp": "2026-09-21T14:13:21Z"}), BEACON, 0),
    (minew(IBEACON_FIELDS | {"type": "iBeacon", "ibeaconTxPower": -59}), BEACON, 0),
    (ruuvi(IBEACON, gwts=1790000001, ts=1790000000), BEACON, 1),
    (ruuvi(UID, gwts="61", ts="59"), EDDYSTONE, 2),
    (ruuvi(IBEACON, cnt=12), BEACON, 0),
    (message("ingics/shop", ingics(IBEACON, ",1790000000.75\r\n")), BEACON, 0.25),
    (message("aisleway/test/ingics", {"data": [ingics(UID), "$HBRP,AA0000000001,AA0000000001,-127,00"]}), EDDYSTONE, 0),
]
PASSERS_BY = [
    espresense("apple:1005:9-26"),
    theengs(name="Phone", manufacturerdata="4c0010050118aabbcc"),
    minew({"rawData": "020106"}),
    ruuvi("020106"),
    ruuvi("not hex"),
    message("any/topic/at/all", ingics("020106").replace("GPRP", "RSPR")),
]


@pytest.mark.parametrize(("sent", "name", "age_s"), BEACONS)
def test_a_beacon_is_read_with_its_id_rssi_and_age(sent, name, age_s):
    readings = ingest(sent)[0]
    assert rows(readings) == [(name, "hall")]
    assert (readings.rssi[0], readings.tx[0], NOW - readings.t[0]) == (-70, -59, age_s)
    assert readings.flags[0] == (FILTERED if sent.topic.startswith("espresense") else 0)
    assert sum(topic_matches(topic_filter, sent.topic) for topic_filter in subscriptions("test")) == 1


@pytest.mark.parametrize("sent", PASSERS_BY)
def test_an_emitter_that_is_not_a_beacon_passes_only_if_the_site_lists_it(sent):
    readings, counted, *_ = ingest(sent)
    assert (len(readings), counted[tally.PASSER_BY]) == (0, 1)
    for listed in (MAC, "c1:a2:*"):
        assert rows(ingest(sent, site=replace(SITE, devices=(listed,)))[0]) == [(MAC, "hall")]


def test_a_name_given_in_espresense_can_be_listed():
    assert rows(ingest(espresense("cart7"), site=replace(SITE, devices=("cart*",)))[0]) == [("cart7", "hall")]


@pytest.mark.parametrize(
    "sent",
    [
        message(f"espresense/devices/{MAC}/hall/battery", "80"),
        message("home/hall/BTtoMQTT/C1A2B3C4D5E6", {"id": MAC, "presence": "absent"}),
        message("ruuvi/AA:00:00:00:00:01/gw_status", {"state": "online"}),
        message("ingics", "$HBRP,AA0000000001,AA0000000001,-127,00000000"),
        minew(),
    ],
)
def test_a_message_without_an_advert_makes_no_reading_and_no_problem(sent):
    readings, _, events, problems = ingest(sent, site=replace(SITE, devices=("*",)))
    assert (len(readings), events, list(problems)) == (0, [], [])


@pytest.mark.parametrize("rssi", [127, 42, 0, None, "loud", float("nan")])
def test_a_bad_rssi_in_a_batch_is_counted_and_costs_only_itself(rssi):
    lines = "\n".join((ingics(IBEACON, rssi=rssi), ingics(IBEACON)))
    for sent in (minew({"rawData": IBEACON, "rssi": rssi}, {"rawData": IBEACON}), message("ingics", lines)):
        readings, counted, *_ = ingest(sent)
        assert (list(readings.rssi), tally.by_outcome(counted)["rejected"]) == ([-70], 1)


def test_an_impossible_reference_is_dropped_and_its_reading_kept():
    readings, counted, *_ = ingest(espresense(f"iBeacon:{UUID}-1-7", **{"rssi@1m": 58}))
    assert (list(readings.rssi), counted[tally.BAD_TX]) == ([-70], 1)


def test_two_phones_of_one_model_are_two_devices():
    phones = ("41:00:00:00:00:01", "41:00:00:00:00:02")
    sent = [espresense("apple:1005:9-26", NOW + second, mac) for second in range(6) for mac in phones]
    assert devices(sent, replace(SITE, devices=("*",))) == set(phones)


def test_an_identity_key_is_one_device_and_is_never_passed_on():
    sent = [espresense(f"irk:{KEY}", NOW + n, f"4100000000{n:02}", irk=KEY) for n in range(6)]
    site = replace(SITE, devices=("irk-*",))
    (device,) = devices(sent, site)
    problems = ingest(espresense(f"irk:{KEY}", rssi=42), site=site)[3]
    assert problems
    assert KEY[:8] not in f"{device} {problems} {recording_line(without_keys(sent[0]))}"


def test_a_gateway_that_is_not_listed_waits_to_be_placed_and_with_several_sites_each_gets_its_own():
    assert [(e.kind, e.anchor) for e in ingest(BEACONS[0][0], site=open_site(9, 9, 5))[2]] == [("unplaced", "hall")]
    other = replace(open_site(9, 9, 5), id="other")
    assert {Router([other, SITE]).site_of(sent) for sent in PASSERS_BY} == {"test"}
    assert Router([replace(SITE, id="twin"), SITE]).site_of(PASSERS_BY[0]) is None


def test_telemetry_names_the_battery_of_the_beacon_at_its_address():
    events = ingest(ruuvi(UID), ruuvi(TLM))[2]
    assert [(e.device, e.value) for e in events if e.kind == "battery_low"] == [(EDDYSTONE, 2.2)]


SAMPLES = (
    [sent for sent, _, _ in BEACONS] + PASSERS_BY + [message("aisleway/test/status/hall", {"online": True, "t": 1})]
)
values = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.text(max_size=8)
    | st.sampled_from(["nan", "inf", "1e999"]),
    lambda inner: st.lists(inner, max_size=2),
    max_leaves=3,
)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.sampled_from(SAMPLES), st.integers(0, 200), st.binary(max_size=6), values)
@pytest.mark.slow
def test_no_payload_makes_ingest_raise(sent, at, junk, value):
    spoiled = [sent._replace(payload=sent.payload[:at] + junk + sent.payload[at + len(junk) :])]
    with suppress(ValueError):
        document = json.loads(sent.payload)
        entry = document[-1] if isinstance(document, list) else document
        entry[list(entry)[at % len(entry)]] = value
        spoiled.append(message(sent.topic, document))
    readings = ingest(*spoiled, site=replace(SITE, devices=("*",)))[0]
    assert all(-127 <= rssi < 0 for rssi in readings.rssi)
    assert all(abs(t) < 1e12 for t in readings.t)


@pytest.mark.slow
def test_the_office_walks_score_within_15_percent_of_the_native_one_in_each_format(shared):
    walk = office_walks(shared)
    scores = {sender: mean_score([score(rewrite(walk, sender), seed=n) for n in range(2)]) for sender in WRITERS}
    for sender, result in scores.items():
        assert result.mean < 1.15 * scores["native"].mean, sender
        assert result.covered > 0.98, sender
