from dataclasses import replace

import numpy as np
import pytest

from aisleway.messages import Position, RangingLine
from benchmarks.scenes import START
from benchmarks.self_calibration import WORSE_PHONE, corridor, errors_of
from streams.stages import tally
from streams.stages.encounters import Encounters
from streams.stages.records import Readings
from tests.scans import GATEWAY, SITE, events, heard, run

TRACKED = heard({"id": GATEWAY}, range(60), sender="a") + heard({"id": GATEWAY}, range(60), sender="b")


def sightings(rssi, seconds, of="b"):
    """By the default model, -65 dBm is 2 m, -77 is 8 m and -85 is 20 m."""
    return heard({"id": of, "rssi": rssi}, seconds, sender="a")


def test_two_devices_that_are_close_give_one_event_with_start_end_and_distance():
    outputs, counted = run(TRACKED + sightings(-65, range(10, 30)))
    (event,) = events(outputs, "encounter")
    assert (event.device, event.other, event.start - START, event.end - START, event.distance) == (
        "a",
        "b",
        12,
        29,
        2.0,
    )
    assert [(meet.t, meet.end) for meet in events(outputs, "meet")] == [(event.start, None)]
    assert counted[tally.APPLIED_TO_ENCOUNTER] == 20


def test_devices_that_hear_each_other_from_afar_do_not_meet():
    assert events(run(TRACKED + sightings(-85, range(10, 30)))[0], "meet") == []


def test_a_distance_that_wavers_about_the_limit_is_one_encounter():
    wavering = [m for start in range(10, 50, 5) for m in sightings(-77 if start % 10 else -68, range(start, start + 5))]
    assert len(events(run(TRACKED + wavering)[0], "encounter")) == 1


def test_a_stranger_is_no_encounter_but_a_listed_device_is():
    messages = TRACKED + sightings(-65, range(10, 30), of="trolley")
    assert events(run(messages)[0], "encounter") == []
    listed = replace(SITE, devices=("a", "b", "trolley"))
    assert [event.other for event in events(run(messages, listed)[0], "encounter")] == ["trolley"]


@pytest.mark.parametrize(("accuracies", "helped"), [((2, 8), ["b"]), ((8, 2), ["a"]), ((4, 4.4), []), ((16, 40), [])])
def test_only_a_clearly_better_located_partner_with_a_spread_under_ten_metres_helps(accuracies, helped):
    zeros = np.zeros(3, np.int32)
    heard_b = Readings(["a", "b"], zeros, zeros + 1, zeros + 1, zeros - 65.0, zeros * np.nan, zeros, zeros, zeros)
    positions = {name: Position(0, name, "1", 5, 5, radius) for name, radius in zip("ab", accuracies, strict=True)}
    met = Encounters().step(SITE, 0, heard_b, positions, RangingLine(-0.05, -2.95))
    assert [partner.device for partner in met.partners if partner.accuracy] == helped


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
