"""Tests the correction of ESPresense nodes that differ in gain, and show it in `rssi@1m`."""

import json
import math

import numpy as np
import pytest

from aisleway.files.recordings import read_recordings
from aisleway.messages import Message
from aisleway.site.folder import load_site
from benchmarks.scenes import outputs_of, positions_in
from gateways.formats.espresense import Espresense


def corrected(translator, node, rssi, stated, emitter="tag", **more):
    """Translate one message, and return its corrected RSSI and power at 1 m."""
    payload = json.dumps({"id": emitter, "rssi": rssi, "rssi@1m": stated} | more).encode()
    (reading,) = translator.translate(Message(f"espresense/devices/{emitter}/{node}", payload, 0.0)).if_listed
    return reading.rssi, reading.tx


def settled(translator, gains, power=-59, emitter="tag"):
    """Send two rounds from older nodes with these gains, and return the second's results. Zero gain hears -80."""
    for _ in range(2):
        read = {corrected(translator, node, -80 + gain, power + gain, emitter) for node, gain in gains.items()}
    return read


@pytest.fixture
def translator():
    return Espresense().translator()


@pytest.mark.parametrize("recording", ["even", "uneven"])
def test_a_tag_is_found_in_one_place_whether_or_not_the_nodes_differ(shared, recording):
    case = shared / "cases/espresense-node-reference"
    positions = positions_in(outputs_of(load_site(case / "site"), read_recordings([case / f"{recording}.jsonl.gz"])))
    assert math.dist(np.median([(p.x, p.y) for p in positions], axis=0), (9, 14)) < 3


@pytest.mark.parametrize("power", [-59, -75])
def test_gains_come_off_and_the_tags_own_power_stays_as_other_gateways_would_hear_it(translator, power):
    assert settled(translator, {"a": 20, "b": 0, "c": -6}, power) == {(-80, power)}


def test_newer_nodes_are_not_corrected_twice_and_set_the_zero_even_when_outnumbered(translator):
    for _ in range(2):
        assert corrected(translator, "new", -80, -65, rxAdj=20) == (-80, -65)
        assert settled(translator, {"a": 20, "b": 20, "c": 12}, -65) == {(-80, -65)}


def test_an_emitter_that_only_a_loud_node_hears_is_corrected_by_what_others_showed(translator):
    settled(translator, {"a": 20, "b": 0, "c": 0})
    assert corrected(translator, "a", -60, -50, "node:b") == (-80, -70)


def test_two_parts_of_a_site_are_levelled_once_an_emitter_is_heard_in_both(translator):
    settled(translator, {"a": 0, "b": 0, "c": 0}, emitter="west")
    settled(translator, {"d": 10, "e": 10}, emitter="east")
    settled(translator, {"c": 0, "d": 10}, emitter="between")
    assert corrected(translator, "e", -70, -49, "east") == (-80, -59)


def test_a_changed_setting_new_firmware_and_a_tags_new_power_are_all_followed(translator):
    settled(translator, {"a": 20, "b": 0, "c": 0})
    assert corrected(translator, "b", -73, -52) == (-80, -59)
    assert corrected(translator, "a", -80, -59, rxAdj=20) == (-80, -59)
    assert settled(translator, {"b": 0, "c": 0}, -70) == {(-80, -70)}


def test_impossible_values_stay_impossible_and_teach_nothing(translator):
    assert corrected(translator, "a", -60, 58) == (-60, 58)
    assert settled(translator, {"a": 20, "b": 0, "c": 0}) == {(-80, -59)}
    assert corrected(translator, "a", 0, -39)[0] == 0


def test_the_gains_are_saved_without_any_emitters_id(translator):
    settled(translator, {"a": 20, "b": 0, "c": 0}, emitter="secret")
    restored = Espresense().translator()
    restored.restore(saved := translator.save())
    assert corrected(restored, "a", -60, -39) == (-80, -59)
    assert b"secret" not in saved


def test_a_flood_of_node_names_is_not_remembered(translator):
    sizes = []
    for batch in range(2):
        for number in range(1100):
            corrected(translator, f"node-{batch}-{number}", -80, -59, f"tag-{number}")
        sizes.append(len(translator.save()))
    assert sizes[0] == sizes[1]
