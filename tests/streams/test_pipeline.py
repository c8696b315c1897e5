"""Tests of the stages joined in memory: how a reading is interpreted, and what its outcome is."""

import json
from dataclasses import replace

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from aisleway.messages import Message
from benchmarks.recorded import rewritten
from benchmarks.scenes import START, outputs_of, positions_in, simulate, wandering
from localizers.radio_model import build_radio_model
from streams.pipeline import Pipeline
from streams.stages import tally
from tests.scans import GATEWAY, SITE, devices, events, heard, run, scan


@pytest.fixture(scope="module")
def crowd():
    return simulate(SITE, wandering(20, 20, 8), 60).messages


def test_positions_come_on_each_whole_second_and_then_the_device_is_gone():
    outputs, _ = run(heard({"id": "Tag"}, range(10)))
    assert [(p.t - START, p.device, p.floor, p.zone) for p in positions_in(outputs)] == [
        (second, "tag", "1", "Shop") for second in range(2, 15)
    ]
    assert [(event.device, event.t - START) for event in events(outputs, "gone")] == [("tag", 39)]


def test_a_device_that_is_gone_is_forgotten():
    again = heard({"id": "tag"}, range(100, 110))
    earlier = heard({"id": "tag"}, sender=SITE.anchors[3].id)
    assert [p for p in positions_in(run(earlier + again)[0]) if p.t > START + 50] == positions_in(run(again)[0])


def test_a_passer_by_heard_once_by_every_gateway_is_no_device():
    assert devices([scan(anchor.id, 0, {"id": "passer"}) for anchor in SITE.anchors]) == set()


def test_what_a_phone_hears_is_never_a_new_device():
    assert devices(heard({"id": GATEWAY}, sender="phone") + heard({"id": "headset"}, sender="phone")) == {"phone"}


def test_anchors_that_hear_each_other_are_no_devices():
    outputs, counts = run(heard({"id": SITE.anchors[1].id}))
    assert (positions_in(outputs), counts[tally.APPLIED_TO_CALIBRATION]) == ([], 6)


def test_only_listed_devices_are_tracked():
    assert devices(heard({"id": "Cart-1"}) + heard({"id": "tag"}), replace(SITE, devices=("cart-*",))) == {"cart-1"}


def test_a_beacon_whose_mac_rotates_is_one_device():
    assert devices([scan(GATEWAY, s, {"id": "tag", "mac": f"c1a2b3c4d5e{s}"}) for s in range(6)]) == {"tag"}


def test_a_mac_that_the_site_knows_wins_over_a_shared_id():
    site = replace(SITE, devices=("c1:a2:b3:c4:d5:e6", "shared"))
    assert devices(heard({"id": "shared", "mac": "C1A2B3C4D5E6"}), site) == {"c1:a2:b3:c4:d5:e6"}


def test_an_anchor_is_known_by_its_alias_at_either_end():
    site = replace(SITE, anchors=(replace(SITE.anchors[0], aliases=("pi",)), *SITE.anchors[1:]))
    assert devices(heard({"id": "tag"}, sender="PI") + heard({"id": "pi"}, sender="phone"), site) == {"tag", "phone"}


def test_readings_of_what_a_device_advertises_are_readings_of_it():
    assert devices([scan("phone", 0, advertises="Beacon-9"), *heard({"id": "beacon-9"})]) == {"phone"}


def test_a_gateway_that_is_no_anchor_waits_to_be_placed():
    outputs, _ = run(heard({"id": GATEWAY}, sender="new", gateway=True) + heard({"id": "new"}))
    assert positions_in(outputs) == []
    assert [event.anchor for event in events(outputs, "unplaced")] == ["new"]


@pytest.mark.parametrize(
    "bad",
    [
        *({"rssi": value} for value in (127, 42, 0, None, "loud", -1e300, float("nan"))),
        *({"id": value} for value in (None, "", "x" * 999, ["a"])),
        *({"t": value} for value in (4e9, 1e300, -1e300, "now")),
    ],
)
def test_a_bad_reading_is_counted_and_logged_and_costs_no_good_one(bad, caplog):
    outputs, counts = run([scan(GATEWAY, s, {"id": "other"} | bad, {"id": "tag"}) for s in range(6)])
    assert outputs == run(heard({"id": "tag"}))[0]
    assert tally.by_outcome(counts)["rejected"] == 6
    assert f"aisleway/test/scan/{GATEWAY}: " in caplog.text


def test_an_impossible_advertised_strength_is_dropped_and_its_reading_kept():
    outputs, counts = run(heard({"id": GATEWAY, "tx": 58}, sender="phone"))
    assert (outputs, counts[tally.BAD_TX]) == (run(heard({"id": GATEWAY}, sender="phone"))[0], 6)


def test_a_flood_of_bad_messages_is_counted_in_full_and_logged_in_part(caplog):
    flood = [Message(f"aisleway/test/scan/g{n}", b"\xff{", START + n / 100) for n in range(500)]
    outputs, counts = run(flood + heard({"id": "tag"}))
    assert (outputs, counts[tally.MESSAGE_MALFORMED]) == (run(heard({"id": "tag"}))[0], 500)
    assert 1 < len(caplog.records) < 15


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from(["tag", GATEWAY, "", "wifi", START]),
    lambda inner: st.lists(inner, max_size=3),
)
ENTRY = st.fixed_dictionaries({}, optional=dict.fromkeys(("id", "rssi", "t", "tx", "mac", "heading", "length"), JSON))
ROWS = st.lists(st.lists(st.floats(), min_size=3, max_size=3), min_size=2, max_size=2)
PAYLOAD = st.fixed_dictionaries(
    {
        "t": st.just(START) | st.floats(),
        "readings": st.lists(ENTRY, max_size=3),
        "steps": st.lists(ENTRY, max_size=3),
        "times": st.lists(st.just(START) | st.floats(), min_size=2, max_size=2),
        "accel": ROWS,
    },
    optional={"radio": JSON, "advertises": JSON.filter(lambda name: name != "tag"), "gyro": ROWS, "mag": ROWS},
)


@settings(derandomize=True, deadline=None, max_examples=150, phases=[Phase.generate])
@given(
    st.lists(st.tuples(st.sampled_from(["scan", "imu", "steps"]), st.sampled_from(["a", "tag"]), PAYLOAD), max_size=4)
)
@pytest.mark.slow
def test_no_payload_stops_the_pipeline_or_poisons_a_position(junk):
    messages = [Message(f"aisleway/test/{k}/{who}", json.dumps(p).encode(), START + 3) for k, who, p in junk]
    positions = positions_in(run(heard({"id": "tag"}) + messages)[0])
    assert len(positions) >= 9
    assert all(abs(p.x) < 50 and abs(p.y) < 50 and 0 < p.accuracy < 200 for p in positions)


def test_a_message_that_comes_twice_counts_once(crowd):
    repeats = [message._replace(arrival=message.arrival + 1.5) for message in crowd[:-40]]
    outputs, counts = run(crowd + repeats)
    assert outputs == run(crowd)[0]
    assert counts[tally.DUPLICATE] == sum(len(json.loads(message.payload)["readings"]) for message in repeats)


def test_a_retained_scan_creates_no_device():
    assert devices([message._replace(retained=True) for message in heard({"id": "tag"})]) == set()


def test_a_spool_of_old_readings_is_late_and_changes_no_output(crowd):
    spool = [
        scan(GATEWAY, n / 2, {"id": "tag-0", "rssi": -40})._replace(arrival=START + 40 + n / 50) for n in range(40)
    ]
    outputs, counts = run(crowd + spool)
    assert (outputs, counts[tally.LATE]) == (run(crowd)[0], 40)


@pytest.mark.parametrize(("wrong_s", "since_s"), [(100 - START, 0), (240, 0), (240, 20), (-240, 20)])
def test_a_wrong_clock_gives_the_same_track_and_a_warning_that_names_the_gateway(crowd, wrong_s, since_s):
    def set_wrong(sender, payload, arrival):
        if sender == GATEWAY and arrival >= START + since_s:
            for entry in (payload, *payload["readings"]):
                entry["t"] += wrong_s

    outputs, counts = run(rewritten(crowd, set_wrong))
    right = positions_in(run(crowd)[0])

    def apart_m(others):
        return sum(abs(a.x - b.x) + abs(a.y - b.y) for a, b in zip(positions_in(others), right, strict=True))

    assert apart_m(outputs) < apart_m(outputs_of(SITE, crowd, seed=1)), "further off than another seed's track"
    assert counts[tally.LATE] <= (24 if wrong_s < 0 < since_s else 0)
    assert [event.anchor for event in events(outputs, "clock")] == [GATEWAY]


def test_times_in_milliseconds_are_recognised(crowd):
    def in_milliseconds(_sender, payload, _arrival):
        for entry in (payload, *payload["readings"]):
            entry["t"] = round(entry["t"] * 1000)

    assert run(rewritten(crowd, in_milliseconds))[1] == run(crowd)[1]


def test_every_reading_is_accounted_for(crowd):
    messages = [*crowd, *crowd[:9], *heard({"id": "x", "rssi": 5}), *heard({"id": "y"}, sender="z")]
    sent = sum(len(json.loads(message.payload)["readings"]) for message in messages)
    assert sum(tally.by_outcome(run(messages)[1]).values()) == sent


def test_the_number_of_shards_changes_nothing(crowd):
    (one, counts), (three, counts_in_three) = run(crowd), run(crowd, shards=3)
    assert sorted(map(repr, one)) == sorted(map(repr, three))
    assert counts == counts_in_three


@pytest.mark.parametrize("share", [0.0, 0.02, 0.5])
def test_a_restored_pipeline_goes_on_exactly(crowd, share):
    first, second = (Pipeline(SITE, build_radio_model(SITE)) for _ in range(2))
    cut = int(share * len(crowd))
    outputs = [output for message in crowd[:cut] for output in first.accept(message)]
    second.restore(first.save())
    outputs += [output for message in crowd[cut:] for output in second.accept(message)] + second.finish()
    assert outputs == outputs_of(SITE, crowd)


def test_passing_addresses_leave_the_state_flat_and_push_no_device_out():
    pipeline, sizes, outputs = Pipeline(SITE, build_radio_model(SITE)), [], []
    for second in range(120):
        passing = [{"id": f"{second:06x}{n:06x}"} for n in range(300)]
        outputs += pipeline.accept(scan(GATEWAY, second, {"id": "tag"}, *passing))
        sizes.append(len(pipeline.save()) if second in (59, 119) else 0)
    assert [p.device for p in positions_in(outputs)] == ["tag"] * 117
    assert sizes[119] < 1.05 * sizes[59]
