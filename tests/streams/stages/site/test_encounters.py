"""Tests when two devices meet, how far apart they are judged to be, and when one helps to locate the other."""

from dataclasses import replace

import numpy as np
import pytest

from aisleway.messages import Position, RangingLine
from benchmarks.scenes import START
from benchmarks.self_calibration import WORSE_PHONE, corridor, errors_of
from localizers.calibration.regression import ranging_line
from streams.stages import tally
from streams.stages.records import Readings
from streams.stages.site.encounters import DeviceLevel, EncounterDetector
from streams.stages.site.peer_ranging import estimate_ranges
from tests.scans import GATEWAY, SITE, events, heard, run

LINE = RangingLine(-0.05, -2.95)
TRACKED = heard({"id": GATEWAY}, range(60), sender="a") + heard({"id": GATEWAY}, range(60), sender="b")


def sightings(rssi, seconds, of="b"):
    """Return scans in which `a` hears another device. By the default model, -65 dBm is 2 m, -77 is 8 m, -85 is 20 m."""
    return heard({"id": of, "rssi": rssi}, seconds, sender="a")


def test_two_devices_that_are_close_give_one_event_with_start_end_and_distance():
    outputs, counted = run(TRACKED + sightings(-65, range(10, 30)))
    (event,) = events(outputs, "encounter")
    assert (event.device, event.other, event.start - START, event.end - START) == ("a", "b", 12, 29)
    assert 1 < event.distance < 3
    assert [(meet.t, meet.end) for meet in events(outputs, "meet")] == [(event.start, None)]
    assert counted[tally.APPLIED_TO_ENCOUNTER] == 20


def test_devices_that_hear_each_other_from_afar_do_not_meet():
    assert events(run(TRACKED + sightings(-85, range(10, 30)))[0], "meet") == []


def test_a_distance_that_wavers_about_the_limit_is_one_encounter():
    wavering = [m for start in range(10, 50, 5) for m in sightings(-77 if start % 10 else -65, range(start, start + 5))]
    assert len(events(run(TRACKED + wavering)[0], "encounter")) == 1


def test_a_stranger_is_no_encounter_but_a_listed_device_is():
    messages = TRACKED + sightings(-65, range(10, 30), of="trolley")
    assert events(run(messages)[0], "encounter") == []
    listed = replace(SITE, devices=("a", "b", "trolley"))
    assert [event.other for event in events(run(messages, listed)[0], "encounter")] == ["trolley"]


def step(rssi, positions=None, levels=None, tx=np.nan, line=LINE):
    """Run one tick in which `a` hears `b` three times. Neither has a position unless `positions` is given."""
    zeros = np.zeros(3, np.int32)
    heard_b = Readings(["a", "b"], zeros, zeros + 1, zeros + 1, zeros + float(rssi), zeros + tx, zeros, zeros, zeros)
    return EncounterDetector().step(
        SITE, 0, heard_b, positions or dict.fromkeys("ab"), line, *([levels] if levels else [])
    )


def placed(apart_m, accuracies, floors="11"):
    rows = zip("ab", floors, (0, apart_m), accuracies, strict=True)
    return {name: Position(0, name, floor, x, 5, radius) for name, floor, x, radius in rows}


def as_emitter(level_db):
    return DeviceLevel(level_db, emitter_share=1)


def as_receiver(level_db):
    return DeviceLevel(level_db, receiver_share=1)


@pytest.mark.parametrize(
    ("louder_db", "given"),
    [
        (-20, {"levels": {"a": as_emitter(5), "b": as_emitter(-20)}}),
        (-20, {"levels": {"a": as_receiver(-20), "b": as_receiver(5)}}),
        (-15, {"levels": {"a": as_receiver(-5), "b": as_emitter(-10)}}),
        (0, {"levels": {"a": as_emitter(-20), "b": as_receiver(-20)}}),
        (-20, {"levels": dict.fromkeys("ab", DeviceLevel(-20, 0.5, 0.5))}),
        (-20, {"tx": -79}),
        (-20, {"tx": -79, "levels": {"b": as_emitter(-20)}}),
        (-25, {"tx": -79, "levels": {"a": as_receiver(-5), "b": as_receiver(0)}}),
        (-10, {"line": ranging_line(-69, 2)}),
        (-10, {"line": ranging_line(-69, 2), "levels": {"a": as_receiver(-10), "b": as_emitter(-10)}}),
        (0, {"line": ranging_line(-40, 2)}),
    ],
)
def test_each_end_of_a_link_and_the_site_count_once_and_wifi_anchors_not_at_all(louder_db, given):
    assert step(-65 + louder_db, **given).events == step(-65).events != []


def test_every_pair_of_a_large_crowd_is_ranged_and_a_weaker_link_is_never_nearer():
    unknown = np.full(3000, np.nan)
    distances_m = estimate_ranges(np.linspace(-1, -127, 3000), 2.0, unknown, unknown).distance_m
    assert len(distances_m) == 3000
    assert (np.diff(distances_m) >= 0).all()


def test_the_same_rssi_is_nearer_in_a_building_with_a_steeper_path_loss():
    assert step(-76, line=ranging_line(-59, 4)).events
    assert not step(-76, line=ranging_line(-59, 1.5)).events


def test_positions_decide_where_a_body_may_be_in_the_way_but_only_on_one_floor():
    assert step(-78, placed(1, (2, 2))).events
    assert not step(-78, placed(1, (2, 2), floors="12")).events
    assert not step(-66, placed(14, (3, 3))).events


def test_a_body_may_take_over_twenty_decibels_from_a_pair_that_is_located_side_by_side():
    assert step(-87, placed(1, (3, 3))).events


def test_a_strong_link_helps_a_device_that_is_far_out():
    (_, partner) = step(-60, placed(40, (3, 25))).partners
    assert (partner.device, partner.x) == ("b", 0)
    assert partner.accuracy > 3


def test_a_weak_link_is_a_wider_ring_and_none_is_offered_that_is_wider_than_the_devices_own_error():
    strong, weak = (step(rssi, placed(1, (1, 20))).partners[1] for rssi in (-55, -66))
    assert strong.accuracy < 0.6 * weak.accuracy
    assert [partner.accuracy for partner in step(-70, placed(1, (1, 2))).partners] == [0, 0]


@pytest.mark.parametrize(("accuracies", "helped"), [((2, 8), ["b"]), ((8, 2), ["a"]), ((4, 4.4), []), ((16, 40), [])])
def test_only_a_clearly_better_located_partner_with_a_spread_under_ten_metres_helps(accuracies, helped):
    met = step(-65, placed(0, accuracies))
    assert [partner.device for partner in met.partners if partner.accuracy] == helped


@pytest.mark.slow
def test_in_a_corridor_the_worse_device_gains_and_neither_grows_falsely_certain():
    def pooled(meeting, device):
        runs = [errors_of(corridor(seed, meeting), device) for seed in range(10)]
        metres, accuracy = (np.concatenate([getattr(run, name) for run in runs]) for name in ("metres", "accuracy"))
        return metres.mean(), (metres <= accuracy).mean()

    (alone_m, _), (helped_m, within) = pooled(False, WORSE_PHONE), pooled(True, WORSE_PHONE)
    assert helped_m < 0.6 * alone_m
    assert within > 0.8
    (helper_alone_m, _), (helper_m, helper_within) = pooled(False, "scanning"), pooled(True, "scanning")
    assert helper_m < 1.1 * helper_alone_m
    assert helper_within > 0.8
