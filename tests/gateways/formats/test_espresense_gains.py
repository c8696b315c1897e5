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


def corrected(translator, node, rssi, stated, emitter="tag", t=0.0, **more):
    """Translate one message, and return its corrected RSSI and power at 1 m."""
    payload = json.dumps({"id": emitter, "rssi": rssi, "rssi@1m": stated} | more).encode()
    (reading,) = translator.translate(Message(f"espresense/devices/{emitter}/{node}", payload, t)).if_listed
    return reading.rssi, reading.tx


def settled(translator, gains, power=-59, emitter="tag", rounds=2, t=0.0):
    """Send rounds from older nodes with these gains, and return the last one's results. Zero gain hears -80."""
    for _ in range(rounds):
        read = {corrected(translator, node, -80 + gain, power + gain, emitter, t) for node, gain in gains.items()}
    return read


def gains_of(translator, nodes, t=0.0):
    """Return what is subtracted from each node's RSSI of an emitter that no other node hears."""
    return [-60 - corrected(translator, node, -60, -59, f"only-{node}", t)[0] for node in nodes]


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
        read = settled(translator, {"a": 20, "b": 20, "c": 12}, -65, rounds=1)
    assert read == {(-80, -65)}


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
    assert settled(translator, {"a": 7, "b": 0, "c": 0}, rounds=4) == {(-80, -59)}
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


def test_a_tag_that_changes_power_between_two_nodes_reports_shows_no_gain(translator):
    corrected(translator, "a", -80, -59)
    corrected(translator, "b", -91, -70)
    assert gains_of(translator, "ab") == [0, 0]
    settled(translator, {"a": 0, "b": 0}, -70, rounds=100)
    assert gains_of(translator, "ab") == [0, 0]


@pytest.mark.parametrize("others", ["b", "bc", "bcde"])
def test_a_reconfigured_node_gets_its_new_gain_and_the_others_keep_theirs(translator, others):
    good = dict.fromkeys(others, 0)
    settled(translator, {"a": 20} | good, rounds=100)
    for _ in range(4):
        corrected(translator, "a", -80, -59)
        assert settled(translator, good, rounds=1) == {(-80, -59)}
    assert gains_of(translator, "a" + others) == [0] * (1 + len(others))


def test_a_comparison_from_before_a_node_was_reconfigured_gives_way_to_newer_ones(translator):
    settled(translator, {"b": 0, "c": 0}, emitter="east")
    settled(translator, {"a": 20, "c": 0}, emitter="gone")
    settled(translator, {"a": 0, "b": 0}, emitter="west")
    settled(translator, {"b": 0, "c": 0}, emitter="east")
    assert gains_of(translator, "abc") == [0, 0, 0]


def test_one_emitter_on_which_equal_nodes_disagree_is_outvoted(translator):
    settled(translator, {"a": 0, "b": 9}, emitter="odd")
    for number in range(20):
        for emitter in ("one", "two", "three"):
            settled(translator, {"a": 0, "b": 0}, emitter=emitter, rounds=1)
        settled(translator, {"a": 0, "b": 9}, emitter="odd", rounds=1)
        assert number < 3 or gains_of(translator, "ab") == [0, 0]


def test_newer_nodes_are_never_corrected_even_if_they_disagree(translator):
    for _ in range(5):
        settled(translator, {"old": 20}, rounds=1)
        for node, stated in {"a": -59, "b": -65, "c": -50}.items():
            assert corrected(translator, node, -80, stated, rxAdj=0) == (-80, stated)


@pytest.mark.parametrize("emitters", [1, 100, 5000])
@pytest.mark.slow
def test_a_flood_of_names_takes_bounded_memory_and_real_nodes_are_corrected_after_it(translator, emitters):
    for number in range(5000):
        settled(translator, {f"junk-{number}": 0, f"more-{number}": 3}, emitter=f"junk-{number % emitters}")
    saved = translator.save()
    assert len(saved) < 500_000
    restored = Espresense().translator()
    restored.restore(saved)
    assert settled(restored, {"a": 20, "b": 0, "c": 0}, rounds=30, t=300) == {(-80, -59)}


def test_an_emitter_that_very_many_nodes_hear_still_shows_their_gains(translator):
    assert settled(translator, {f"n{number}": 20 * (number % 5 == 0) for number in range(50)}, rounds=30) == {
        (-80, -59)
    }


def test_reports_that_are_far_apart_in_time_are_not_compared(translator):
    for hour in range(4):
        node, stated = ("b", -70) if hour % 2 else ("a", -59)
        assert corrected(translator, node, -80, stated, t=3600 * hour) == (-80, stated)


def test_a_gain_outlasts_a_quiet_weekend_but_not_a_month(translator):
    settled(translator, {"a": 20, "b": 0, "c": 0})
    assert gains_of(translator, "a", t=3 * 86400) == [20]
    assert gains_of(translator, "a", t=31 * 86400) == [0]


@pytest.mark.parametrize("stated", [None, 58])
def test_a_known_gain_is_subtracted_from_a_message_with_no_valid_power(translator, stated):
    settled(translator, {"a": 20, "b": 0, "c": 0})
    assert corrected(translator, "a", -60, stated) == (-80, stated)
    assert corrected(translator, "a", -60, stated, rxAdj=20) == (-60, stated)


def test_a_run_that_is_restored_after_every_message_equals_an_unbroken_one(translator):
    random, saved, t = np.random.default_rng(0), b"", 0.0
    for _ in range(1500):
        t += random.exponential(5)
        node, emitter = random.integers(6), random.integers(3)
        stated = -59 + 3 * int(node) + 7 * int(random.random() < 0.2)
        message = (f"n{node}", -70, stated, f"tag-{emitter}", t)
        more = {"rxAdj": 0} if node == 0 and t > 3000 else {}
        restored = Espresense().translator()
        if saved:
            restored.restore(saved)
        assert corrected(restored, *message, **more) == corrected(translator, *message, **more)
        saved = restored.save()
        assert saved == translator.save()


def test_under_pseudonyms_the_saved_state_depends_on_an_emitters_pseudonym_alone():
    def saved(emitter, pseudonym):
        translator = Espresense().translator()
        translator.conceal = lambda text, t: pseudonym
        settled(translator, {"a": 20, "b": 0}, emitter=emitter)
        return translator.save()

    assert saved("alice", "one") == saved("bob", "one") != saved("bob", "two")
