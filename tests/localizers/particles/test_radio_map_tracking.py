"""Tests of tracking on the radio map of a simulated building of two floors, whose survey covers only some corridors."""

import numpy as np
import pytest

from aisleway.site.plan import Plan
from aisleway.site.records import Anchor, Floor, Site
from localizers.interface import Observations, TickReadings, TickSteps
from localizers.mapping.alignment import align_floors
from localizers.mapping.fingerprints import survey_radios
from localizers.mapping.ground import MagneticSamples
from localizers.mapping.reference_points import SurveyScans
from localizers.mapping.survey_readings import EmitterReadings, fit_maps
from localizers.particles.tracker import ParticleTracker
from localizers.radio_model import build_radio_model
from localizers.reckoning.gait import HEADING, LENGTH, POINTED, STEP_COLUMNS, UNKNOWN
from localizers.survey_model import SurveyModel

SITE = Site("test", (Floor("0", Plan()), Floor("1", Plan())))
GRID = [(floor, x + 5.0 * floor, y) for floor in (0, 1) for x in range(0, 121, 12) for y in (-25, -6, 8, 22)]
BEACON = len(GRID)
EMITTERS = np.array([*GRID, (1, 30.0, 0.0)])
"""The floor, x and y of each emitter: access points on both floors, and one beacon upstairs."""
NAMES = [f"emitter-{i}" for i in range(len(EMITTERS))]
WIFI = np.arange(len(EMITTERS)) != BEACON
SENSITIVITY_DBM = -88.0
ANCHORED = Site("test", SITE.floors, (Anchor("listed", 90.0, 0.0, "1", 2.5),))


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
    return SurveyScans(floor, on_plan, scan, emitter.astype(np.int32), rssi.astype(np.float32))


def model_of(places, site=SITE):
    floor, places, scan, emitter, rssi = surveyed(places)
    seen = EmitterReadings(0 * emitter, emitter, emitter, WIFI[emitter], scan, rssi, floor[scan], places[scan])
    no_steps = MagneticSamples(np.zeros(0, np.int32), np.zeros((0, 2)), np.zeros((0, 2)))
    return build_radio_model(site, SurveyModel("test", -59, 2, [], fit_maps(site, NAMES, seen, no_steps, lambda: None)))


def corridor(floor, y, end=120):
    return [(floor, x / 2, y) for x in range(2 * end)]


@pytest.fixture(scope="module")
def model():
    """Return a model that is surveyed along y = 0 downstairs, and along y = 0 and y = 15 upstairs."""
    return model_of(corridor(0, 0) + corridor(1, 0) + corridor(1, 15))


@pytest.fixture(scope="module")
def anchored_model():
    """Return a model of the same survey, for a site that lists one beacon upstairs as an anchor."""
    return model_of(corridor(0, 0) + corridor(1, 0) + corridor(1, 15), ANCHORED)


def heard(sources, rssi):
    known = sources >= 0
    zeros, starts = np.zeros(known.sum(), np.float32), np.array([0, known.sum()], np.int32)
    return TickReadings(
        starts, sources[known], rssi[known].astype(np.float32), zeros - 59, zeros, zeros == 0, zeros > 0
    )


def track(model, scans, seed=0, anchor_dbm=(), steps=None):
    """Return rows of floor, x, y and accuracy for a phone that hears one of these scans each second, and with each
    the anchor's readings. `steps` has a row of them for each second."""
    tracker, rows = ParticleTracker(ANCHORED if anchor_dbm else SITE, model), []
    tracker.start(0, seed)
    source = np.array([model.source_index.get(name, -1) for name in NAMES], np.int32)
    source = np.where(source >= 0, source - len(model.sources.floor), -1).astype(np.int32)
    steps = np.zeros((len(scans), 0, STEP_COLUMNS), np.float32) if steps is None else steps
    links, partners = heard(np.zeros(len(anchor_dbm), np.int32), np.array(anchor_dbm)), np.zeros((1, 4), np.float32)
    for tick, ((emitters, rssi), taken) in enumerate(zip(scans, steps, strict=True), 1000):
        walked = TickSteps(np.array([0, len(taken)], np.int32), taken, np.array([len(taken) > 0]))
        observations = Observations(tick, np.zeros(1, np.int32), links, heard(source[emitters], rssi), walked, partners)
        rows.append(np.concatenate(tracker.step(observations)))
    return np.array(rows)


def standing(place, seconds, seed=1):
    random = np.random.default_rng(seed)
    return [scan_at(*place, random) for _ in range(seconds)]


def test_floors_whose_plans_have_different_origins_are_laid_above_each_other():
    for origin in ((0, 0), (70, -40)):
        scans = surveyed(corridor(0, 0) + corridor(1, 0), origin)
        spots = survey_radios(SITE.floors, scans, WIFI.astype(np.int32), (-140.0, -140.0))[-1].points
        shifts = align_floors(spots, np.zeros(2)).shifts
        assert shifts[1] - shifts[0] == pytest.approx(origin, abs=3)


def test_a_phone_is_found_on_its_floor_where_only_the_floor_above_was_surveyed():
    model = model_of(corridor(0, 0, end=60) + corridor(1, 0) + corridor(1, 15))
    floor, x, y, _ = track(model, standing((0, 95, 5), 15))[-1]
    assert floor == 0
    assert np.hypot(x - 95, y - 5) < 12


def test_the_radius_is_wider_away_from_the_survey_and_holds_the_true_place(model):
    """Without the error that lasts, the radius is only about three times as wide."""
    on_path, away = (track(model, standing((0, 60, y), 40))[-1] for y in (0, -22))
    assert np.hypot(on_path[1] - 60, on_path[2]) < on_path[3] < 8
    assert np.hypot(away[1] - 60, away[2] + 22) < away[3]
    assert away[3] > 4 * on_path[3]


def wifi_every(seconds, first, scans):
    return [
        (emitters[keep], rssi[keep])
        for second, (emitters, rssi) in enumerate(scans)
        for keep in [WIFI[emitters] & (second >= first) & ((second - first) % seconds == 0)]
    ]


@pytest.mark.parametrize(("first_scan_s", "right_from_s"), [(0, 0), (2, 2), (15, 25)])
def test_a_listed_beacon_through_the_slab_does_not_outvote_wifi(anchored_model, first_scan_s, right_from_s):
    """The first scan replaces a young cloud that the beacon placed. It takes a few to move an older one."""
    scans = wifi_every(4, first_scan_s, standing((0, 90, 0), 90))
    floors = track(anchored_model, scans, anchor_dbm=[-66.0])[:, 0]
    assert (floors[:first_scan_s] == 1).all()
    assert (floors[right_from_s:] == 0).all()


@pytest.mark.parametrize("start", [(0, 10, 0), (1, 100, 0)], ids=["place", "floor"])
def test_a_wrong_start_is_corrected_in_seconds(model, start):
    floor, x, y, _ = track(model, standing(start, 1) + standing((0, 100, 0), 8))[-1]
    assert floor == 0
    assert np.hypot(x - 100, y) < 8


def test_a_mapped_beacon_through_the_slab_has_little_weight_beside_wifi(model):
    """The beacon is heard each second as if from upstairs, and Wi-Fi every 8 s. With an equal vote for each scan, the
    beacon's vague ones make the radius three times as wide."""
    wifi = wifi_every(8, 0, standing((0, 30, 0), 90))
    both = [(np.append(emitters, BEACON), np.append(rssi, -66.0)) for emitters, rssi in wifi]
    floor, x, y, accuracy = track(model, both).T
    assert (floor == 0).all()
    assert np.hypot(x[-1] - 30, y[-1]) < accuracy[-1] < 15


@pytest.mark.parametrize(
    ("held_ahead", "wrong_from_s", "limit_m"),
    [(True, 0, 7), (False, 20, 5.6)],
    ids=["wrong compass", "turned in a pocket"],
)
def test_a_heading_that_is_backward_is_detected(model, held_ahead, wrong_from_s, limit_m):
    """The errors are 13 m without `astray_share` in the first case, and 7 m without `swerve_rate` in the second."""
    random, true_x = np.random.default_rng(1), 10 + 1.4 * np.arange(70)
    scans = wifi_every(6, 0, [scan_at(0, x, 0, random) for x in true_x])
    steps = np.full((len(scans), 2, STEP_COLUMNS), UNKNOWN, np.float32)
    steps[..., LENGTH], steps[..., POINTED], steps[..., HEADING] = 0.7, held_ahead, 90
    steps[wrong_from_s:, :, HEADING] = 270
    _, x, y, _ = np.array([track(model, scans, seed, steps=steps).T for seed in range(40)]).swapaxes(0, 1)
    assert np.median(np.hypot(x - true_x, y)[:, wrong_from_s:].mean(axis=1)) < limit_m
