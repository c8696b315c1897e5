"""Tests encounters with readings between real iPhones, and with simulated pairs that stay far apart."""

import numpy as np
import pytest

from benchmarks.encounters import far_pairs, ranging_errors, shares_in_encounter
from benchmarks.phone_pairs import PairSetting, load_real_links, real_pairs
from tests.scans import events, run

BOTH_DIRECTIONS = pytest.mark.parametrize(
    "gateways", [True, False], ids=["gateways hear phones", "phones hear beacons"]
)


@pytest.fixture(scope="module")
def links(shared):
    return load_real_links(shared / "data/phone-pairs.csv")


@BOTH_DIRECTIONS
@pytest.mark.slow
def test_close_phones_meet_however_loud_they_are(links, gateways):
    scene = real_pairs(links, PairSetting(gateways, walking=gateways))
    for shift_db in (0, -20, 10):
        assert shares_in_encounter(scene, shift_db).mean() >= 0.8


@BOTH_DIRECTIONS
@pytest.mark.parametrize(("exponent", "shift_db"), [(1.5, 10), (4.0, 0)])
@pytest.mark.slow
def test_phones_that_stay_over_twelve_metres_apart_seldom_meet(gateways, exponent, shift_db):
    scenes = [far_pairs(PairSetting(gateways, walking, exponent, seed=walking)) for walking in (False, True)]
    assert np.mean([shares_in_encounter(scene, shift_db) for scene in scenes]) < 0.05


def test_the_stated_error_of_a_distance_holds_about_nine_times_in_ten(shared):
    true_m, median_m, at_most_m = ranging_errors(load_real_links(shared / "data/phone-pairs.csv", np.inf))
    assert 0.85 < np.mean(abs(true_m - median_m) <= at_most_m - median_m) < 0.97
    assert 0.8 < np.median(true_m / median_m) < 1.25


@pytest.mark.slow
def test_the_number_of_shards_changes_no_encounter(links):
    scene = real_pairs(links[::7], PairSetting())
    one, three = (events(run(scene.messages, scene.site, shards)[0], "encounter") for shards in (1, 3))
    assert one == three != []
