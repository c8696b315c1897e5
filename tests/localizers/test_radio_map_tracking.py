"""Phones on the radio map of a simulated building of two floors, whose survey covers only some corridors."""

import numpy as np
import pytest

from aisleway.plan import Plan
from aisleway.site import Floor, Site
from localizers.interface import Heard, Observations, Walked
from localizers.mapping.alignment import align_floors
from localizers.mapping.fingerprints import survey_radios
from localizers.mapping.ground import Footsteps
from localizers.mapping.sightings import Sightings, fit_maps
from localizers.mapping.spots import Scans
from localizers.particles.tracker import ParticleTracker
from localizers.radio_model import build_radio_model
from localizers.reckoning.gait import STEP_COLUMNS
from localizers.survey_model import SurveyModel

SITE = Site("test", (Floor("0", Plan()), Floor("1", Plan())))
GRID = [(floor, x + 5.0 * floor, y) for floor in (0, 1) for x in range(0, 121, 12) for y in (-25, -6, 8, 22)]
BEACON = len(GRID)
EMITTERS = np.array([*GRID, (1, 30.0, 0.0)])
"""These rows of floor, x and y are access points on both floors, and one beacon upstairs."""
NAMES = [f"emitter-{i}" for i in range(len(EMITTERS))]
WIFI = np.arange(len(EMITTERS)) != BEACON
SENSITIVITY_DBM = -88.0


def scan_at(floor, x, y, random):
    """Return the emitters that are heard and their strengths, by a path loss that is not the map's own."""
    storeys = np.abs(EMITTERS[:, 0] - floor)
    metres = np.sqrt((EMITTERS[:, 1] - x) ** 2 + (EMITTERS[:, 2] - y) ** 2 + 4 + 16 * storeys)
    rssi = np.where(WIFI, -35, -55) - 33 * np.log10(metres) - 15 * storeys + random.normal(0, 3, len(metres))
    heard = np.flatnonzero(rssi > SENSITIVITY_DBM)
    return heard, rssi[heard]


def surveyed(places, origin_upstairs=(0, 0)):
    random = np.random.default_rng(0)
    scans = [scan_at(*place, random) for place in places]
    scan = np.repeat(np.arange(len(scans)), [len(heard) for heard, _ in scans])
    emitter, rssi = (np.concatenate(column) for column in zip(*scans, strict=True))
    floor = np.array(places)[:, 0].astype(np.int32)
    on_plan = np.array(places, float)[:, 1:] - floor[:, None] * np.array(origin_upstairs)
    return Scans(floor, on_plan, scan, emitter.astype(np.int32), rssi.astype(np.float32))


def model_of(places):
    floor, places, scan, emitter, rssi = surveyed(places)
    seen = Sightings(0 * emitter, emitter, emitter, WIFI[emitter], scan, rssi, floor[scan], places[scan])
    no_steps = Footsteps(np.zeros(0, np.int32), np.zeros((0, 2)), np.zeros((0, 2)))
    return build_radio_model(SITE, SurveyModel("test", -59, 2, [], fit_maps(SITE, NAMES, seen, no_steps, lambda: None)))


def corridor(floor, y, end=120):
    return [(floor, x / 2, y) for x in range(2 * end)]


@pytest.fixture(scope="module")
def model():
    """Downstairs is surveyed along y = 0, and upstairs along y = 0 and y = 15."""
    return model_of(corridor(0, 0) + corridor(1, 0) + corridor(1, 15))


def track(model, scans, seed=0):
    """Return rows of floor, x, y and accuracy for a phone that hears one of these scans each second."""
    tracker, rows = ParticleTracker(SITE, model), []
    tracker.start(0, seed)
    source = np.array([model.source_index.get(name, -1) for name in NAMES], np.int32)
    no_steps = Walked(np.zeros(2, np.int32), np.zeros((0, STEP_COLUMNS), np.float32), np.zeros(1, np.bool_))

    def heard(emitters, rssi):
        known = source[emitters] >= 0
        zeros, starts = np.zeros(known.sum(), np.float32), np.array([0, known.sum()], np.int32)
        return Heard(
            starts, source[emitters][known], rssi[known].astype(np.float32), zeros, zeros, zeros == 0, zeros > 0
        )

    for tick, scan in enumerate(scans, 1000):
        nothing, partners = heard(np.zeros(0, int), np.zeros(0)), np.zeros((1, 4), np.float32)
        given = Observations(tick, np.zeros(1, np.int32), nothing, heard(*scan), no_steps, partners)
        rows.append(np.concatenate(tracker.step(given)))
    return np.array(rows)


def standing(place, seconds, seed=1):
    random = np.random.default_rng(seed)
    return [scan_at(*place, random) for _ in range(seconds)]


def test_floors_whose_plans_have_different_origins_are_laid_above_each_other():
    for origin in ((0, 0), (70, -40)):
        scans = surveyed(corridor(0, 0) + corridor(1, 0), origin)
        spots = survey_radios(SITE.floors, scans, WIFI.astype(np.int32), (-140.0, -140.0))[-1].spots
        shifts = align_floors(spots, np.zeros(2)).shifts
        assert shifts[1] - shifts[0] == pytest.approx(origin, abs=3)


def test_a_phone_is_found_on_its_floor_where_only_the_floor_above_was_surveyed():
    model = model_of(corridor(0, 0, end=60) + corridor(1, 0) + corridor(1, 15))
    floor, x, y, _ = track(model, standing((0, 95, 5), 15))[-1]
    assert floor == 0
    assert np.hypot(x - 95, y - 5) < 12


def test_the_radius_is_wider_away_from_the_survey_and_holds_the_true_place(model):
    on_path, away = (track(model, standing((0, 60, y), 15))[-1] for y in (0, -22))
    assert np.hypot(on_path[1] - 60, on_path[2]) < on_path[3] < 8
    assert np.hypot(away[1] - 60, away[2] + 22) < away[3]
    assert away[3] > 2 * on_path[3]


def test_one_beacon_through_the_slab_does_not_outvote_wifi(model):
    """The beacon is as loud as it is upstairs and is heard each second, and Wi-Fi scans every eighth."""
    scans = [
        (np.append(heard[keep], BEACON), np.append(rssi[keep], -66.0))
        for second, (heard, rssi) in enumerate(standing((0, 90, 0), 60))
        for keep in [WIFI[heard] & (second % 8 == 2)]
    ]
    assert (track(model, scans)[2:, 0] == 0).all()


@pytest.mark.parametrize("start", [(0, 10, 0), (1, 100, 0)], ids=["place", "floor"])
def test_a_wrong_start_is_corrected_in_seconds(model, start):
    floor, x, y, _ = track(model, standing(start, 1) + standing((0, 100, 0), 8))[-1]
    assert floor == 0
    assert np.hypot(x - 100, y) < 8
