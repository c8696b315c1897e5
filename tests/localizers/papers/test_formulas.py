"""The papers' formulas and rules, checked against numbers that were worked out apart from the code."""

import numpy as np
import pytest
from shapely import LineString, box

from aisleway.site.plan import Feature, Plan
from aisleway.site.records import Anchor, Floor, Site
from localizers.interface import Correction, Observations, TickReadings, TickSteps
from localizers.mapping.stored import BLE, WIFI, SurveyMaps
from localizers.methods import make_localizer
from localizers.papers.aisles import Aisles
from localizers.papers.blunavi import update_by_ranges
from localizers.papers.clouds import centre, normalized, resample
from localizers.papers.collaborative import encounter_log_weight, lateration_log_weight
from localizers.papers.fingerprint_index import FingerprintIndex
from localizers.papers.gaussian import Gaussian
from localizers.papers.graph_filter import GraphSettings, reading_log_likelihood
from localizers.papers.kalman import pulled_within
from localizers.papers.markov import RingSettings, is_blocked, ring_log_likelihood, shifted
from localizers.papers.method import ReadingWindow, displacements
from localizers.papers.proximity import between, signal_values
from localizers.papers.ranging import RangingLinks, expected_rssi, multilaterate, radio_variance, range_m
from localizers.papers.survey_fingerprints import SurveyStops, find_stops, gather_fingerprints
from localizers.radio_model import build_radio_model
from localizers.reckoning.gait import UNKNOWN
from localizers.survey_model import SurveyModel
from streams.offline.tune import with_settings

A, approx = np.array, pytest.approx
LINES = [[(0, 0), (20, 0)], [(0, 6), (20, 6)], [(10, 0), (10, 6)]]
PLAN = Plan((Feature("outline", box(-2, -2, 22, 8)), *(Feature("aisle", LineString(line)) for line in LINES)))
SITE = Site("s", (Floor("1", PLAN),), (Anchor("a", 2, 1, "1"), Anchor("b", 14, 1, "1"), Anchor("c", 2, 5, "1")))
"""A site whose aisles form an H. The anchors are 1 m above a device, and give −59 dBm at 1 m with exponent 2."""


def window(*readings):
    source, rssi = A(readings).T
    return ReadingWindow(
        np.arange(len(rssi), dtype=float), source.astype(np.int32), rssi * 1.0, np.zeros(len(rssi), np.int32)
    )


def links(places, rssi, level=-60.0, exponent=2.0):
    ones = np.ones(len(rssi))
    return RangingLinks(np.arange(len(rssi)), A(rssi, float), A(places, float), 0 * ones, level * ones, exponent * ones)


def surveyed(fingerprints, emitters=()):
    """Build a model from rows of x, y, direction and {source: RSSI}. Sources 3 and up are Wi-Fi emitters."""
    maps = SurveyMaps(list(emitters), [WIFI] * len(emitters))
    stops = SurveyStops(
        np.zeros(len(fingerprints), np.int32),
        A([p[:2] for p in fingerprints], float),
        np.int8([p[2] for p in fingerprints]),
    )
    stop, source, rssi = A([(i, *reading) for i, p in enumerate(fingerprints) for reading in p[3].items()]).T
    return build_radio_model(
        SITE, SurveyModel("s", -59, 2, [], maps, gather_fingerprints(SITE, maps, stops, stop, source, rssi))
    )


class MethodDriver:
    """Runs one method for one device. Each call is one tick."""

    def __init__(self, method, model=None, site=SITE, **settings):
        self.localizer = make_localizer(method, with_settings(site, method, settings), model or build_radio_model(site))
        self.localizer.start(0, 1)
        self.tick = 100

    def __call__(self, anchors=None, emitters=None, steps=(), partner=(0, 0, 0, 0)):
        def heard(readings):
            ones = np.ones(len(readings), np.float32)
            source, rssi = np.int32(list(readings)), np.float32(list(readings.values()))
            return TickReadings(np.int32([0, len(ones)]), source, rssi, -59 * ones, 0 * ones, ones > 0, ones < 0)

        self.tick += 1
        rows = np.float32([(0, length, heading, 1, 0, 0) for length, heading in steps]).reshape(-1, 6)
        walked = TickSteps(np.int32([0, len(rows)]), rows, A([True]))
        seen = (heard(anchors or {}), heard(emitters or {}), walked, np.float32([partner]))
        estimates = self.localizer.step(Observations(self.tick, np.int32([0]), *seen))
        self.accuracy = estimates.accuracy[0]
        return estimates.x[0], estimates.y[0]


def test_path_loss_falls_with_distance_and_range_undoes_it():
    assert expected_rssi(-77, 1.3, 10) == approx(-90)
    assert range_m(-77, 1.0, -87) == approx(10)
    assert range_m(-60, 2.0, -66.0206) == approx(2)


def test_a_signal_is_its_windows_maximum_or_exponential_or_moving_average():
    readings = window((1, -80), (0, -50), (1, -60), (1, -70))
    assert signal_values(readings, True, 0.25).tolist() == [-50, -60]
    assert signal_values(readings, False, 0.25).tolist() == [-50, -73.75]  # −80, −75, −73.75
    assert readings.means()[1].tolist() == [-50, -70]


def test_nearest_gives_the_node_beside_the_strongest_anchor_until_it_leaves_the_window():
    driver = MethodDriver("nearest")
    assert driver({0: -60, 1: -70}) == approx((2, 0))
    assert [driver({1: -70})[0] for _ in range(4)] == [2, 2, 2, 14]
    assert MethodDriver("nearest", on_graph=0)({0: -60, 1: -70}) == approx((2, 1))


def test_a_pair_divides_the_way_by_its_ranges_and_passes_over_a_stronger_anchor_of_another_aisle():
    assert between(A([0, 0]), A([8, 4]), 1, 3) == approx((2, 1))
    driver = MethodDriver("beacon-pair", alpha=1)
    assert driver({0: -65.0206, 2: -66, 1: -79}) == approx((4, 0), abs=1e-3)  # 2 m and 10 m: 2 + 12 × 2 / 12
    assert driver({1: -65.0206, 0: -79}) == approx((8, 0), abs=1e-3)  # Halfway from 4 to the new target, 12.


def test_a_reading_is_weighed_by_one_model_in_its_aisle_and_by_another_elsewhere():
    link, places = links([(0, 0)], [-91], level=-77, exponent=1), A([(10.0, 0), (0, 10)])
    weights = np.exp(reading_log_likelihood(link, places, A([True, False]), GraphSettings()))
    # Expected −87 with σ 4: e^−0.5 / 10.027. Expected −90 with σ 6: e^(−1/72) / 15.040.
    assert weights == approx([0.06049, 0.06557], abs=1e-5)


def test_a_particle_takes_any_other_edge_at_a_junction_and_turns_at_a_dead_end():
    graph = Aisles(PLAN)

    def after_2_5_m(origin):
        edge = np.flatnonzero((graph.origins == origin).all(axis=1) & (graph.directions[:, 0] == 1)).repeat(1000)
        along = np.full(1000, 2.5)
        graph.advance(edge, along, np.random.default_rng(0))
        return np.unique(graph.places(edge, along), axis=0, return_counts=True)

    places, counts = after_2_5_m((8, 0))
    assert places.tolist() == [[10, 0.5], [10.5, 0]]
    assert counts == approx([500, 500], abs=60)
    assert after_2_5_m((18, 0))[0].tolist() == [[19.5, 0]]


def test_weights_are_normalized_averaged_and_drawn_in_proportion():
    weights = normalized(np.log([2.0, 6.0]))
    assert weights == approx([0.25, 0.75])
    place, variance = centre(A([(0.0, 0), (4, 0)]), weights)
    assert (*place, variance) == approx((3, 0, 3))  # 9 / 4 + 3 / 4
    assert resample(A([0, 0.25, 0, 0.75]), np.random.default_rng(0)).tolist() == [1, 3, 3, 3]


def test_least_squares_finds_where_three_circles_meet_and_trusts_short_ranges():
    # From (3, 4): 5 m, 5 m and 10 m.
    assert multilaterate(links([(0, 0), (6, 0), (3, 14)], [-73.9794, -73.9794, -80])) == approx((3, 4), abs=0.02)
    # 2 m and 4 m from the ends of 11 m: x = 2 and x = 7, weighed 4 to 1.
    assert multilaterate(links([(0, 0), (11, 0)], [-66.0206, -72.0412])) == approx((3, 0), abs=0.02)


def test_the_radios_variance_follows_from_its_slopes_and_its_misfit():
    # Four links fit at 10 m: σ² = 25 / 5, each axis has 2 × 0.8686² dB²/m², and the reach is 12 m.
    ring = links([(10, 0), (-10, 0), (0, 10), (0, -10)], [-80] * 4)
    assert radio_variance(ring, np.zeros(2)) == approx(2 / (1.5089 / 5 + 1 / 144), abs=0.01)


def test_the_likelihood_is_a_ring_that_a_blocked_link_draws_nearer():
    points, link = A([(10.0, 0), (0, -10), (1, 0), (6.3096, 0)]), links([(0, 0)], [-80])
    clear, blocked = (np.exp(ring_log_likelihood(link, A([b]), points, RingSettings())) for b in (False, True))
    assert clear[:3] == approx([0.06649, 0.06649, 0.000257], abs=1e-5)  # 1 / 15.04, times e^(−400/72) at 1 m.
    assert blocked[3] == approx(0.09974, abs=1e-5)  # 20 dB at exponent 2.5 are 10^0.8 m; 1 / 10.027.


def test_a_steady_link_is_taken_to_be_blocked():
    readings = window(*((0, r) for r in (-70, -72, -70, -72)), *((1, r) for r in (-66, -74, -66, -74)), (2, -70))
    assert [is_blocked(readings, source, 2.5) for source in range(3)] == [True, False, False]  # 1.15, 4.62, too few


def test_a_grids_belief_moves_with_the_step():
    belief = np.zeros((3, 4), np.float32)
    belief[0, 0] = 1
    assert shifted(belief, A([1.25, 2]), 0)[2].tolist() == [0, 0.75, 0.25, 0]


def test_a_step_goes_along_its_heading_less_the_floors_bearing():
    steps = A([(0, 0.6, 120, 1, 0, 0), (0, 0.6, 60, 1, 0, 0), (0, 0.6, UNKNOWN, 0, 0, 0)])
    assert displacements(steps, 30) == approx(A([(0.6, 0), (0.3, 0.5196), (0, 0)]), abs=1e-4)


AT_2_3 = {0: -66, 1: -80.7, 2: -66}
AT_14_0 = {0: -80.6, 1: -62, 2: -81.3}


@pytest.mark.parametrize("method", ["mcl", "markov-grid", "collaborative", "blunavi"])
def test_steps_carry_a_filter_that_hears_nothing(method):
    driver = MethodDriver(method)
    before = [driver(AT_2_3) for _ in range(3)][-1]
    assert A(driver(steps=[(0.75, 90)] * 4)) - before == approx((3, 0), abs=0.4)


def test_reinjection_finds_a_device_that_was_carried_away():
    def ends_at(reinjected):
        driver = MethodDriver("mcl", reinjected=reinjected, blocked_below_db=0.01, blocked_exponent_ratio=1)
        return [driver(heard) for heard in [AT_2_3] * 6 + [AT_14_0] * 4][-1][0]

    assert ends_at(0.05) == approx(14, abs=1.5)
    assert ends_at(1e-6) < 8


def test_stops_know_their_direction_only_while_walking_and_fingerprints_average_them():
    ahead = A([(1.0, 0), (1, 0), (0, 0), (0, -1)])
    stops, stop = find_stops(
        np.int32([0] * 4), A([0, 1, 2, 4.0]), np.int32([0] * 4), np.arange(8.0).reshape(4, 2), ahead
    )
    assert (stop.tolist(), stops.direction.tolist(), stops.places[0].tolist()) == ([0, 0, 1, 2], [1, -1, 2], [1, 2])
    maps = SurveyMaps(["tag"], [BLE])
    fingerprints = gather_fingerprints(
        SITE, maps, stops, np.int32([0, 0, 1]), np.int32([3, 3, -1]), np.float32([-60, -70, -50])
    )
    assert (fingerprints.places.tolist(), fingerprints.source.tolist(), fingerprints.rssi.tolist()) == (
        [[1, 2]],
        [3],
        [-65],
    )


def test_the_nearest_fingerprint_is_sought_among_those_of_the_heading():
    near, far = {0: -66, 1: -85}, {0: -79, 1: -84}
    model = surveyed([(0, 0, 0, near), (9, 0, 0, far), (0, 0, 1, far), (9, 0, 1, near)])
    distances = FingerprintIndex(SITE, model, model.fingerprints).distances_db(np.int32([0, 1]), A([-69.0, -81]))
    assert distances == approx([5, 109**0.5, 109**0.5, 5])
    driver = MethodDriver("fingerprint", model)
    driver(near)
    assert driver(near, steps=[(0.6, 80)]) == (9, 0)
    assert driver(near, steps=[(0.6, 350)]) == (0, 0)


def test_the_kalman_filter_adds_the_step_and_then_weighs_the_fingerprint():
    belief = Gaussian(A([1.0, 1]), 2.74 * np.eye(2))
    belief.walk(A([(0.6, 0)]), A([0.6]), 0.5)  # P = 2.74 + 0.25 + 0.01
    belief.update(A([5.6, 5]) - belief.place, np.eye(2), np.eye(2))  # K = 3 / 4
    assert belief.place == approx((4.6, 4))
    assert belief.covariance == approx(0.75 * np.eye(2))


def test_standing_six_seconds_near_an_anchor_pulls_the_place_onto_its_circle():
    assert pulled_within(A([7.0, 9]), A([1.0, 1]), 2.5) == approx((2.5, 3))
    assert pulled_within(A([2.0, 1]), A([1.0, 1]), 2.5) == approx((2, 1))
    for rssi, last_x in ((-65.9897, 4), (-70, 8)):  # √5 m, which is 2 m across; and 3.5 m, which is too far.
        driver = MethodDriver("kalman", surveyed([(8, 1, -1, {0: -66})]))
        assert [driver({0: rssi})[0] for _ in range(7)] == approx([8] * 6 + [last_x], abs=1e-3)


def test_multilateration_and_an_encounter_weigh_particles_as_in_equations_3_and_4():
    points = A([(3.0, 4), (0, 2)])
    assert lateration_log_weight(points, np.zeros(2), 2.5) == approx([-2, -0.32])
    assert encounter_log_weight(points, np.zeros(2), 1, 2, 0.5) == approx([-2, 0])


def test_proximity_keeps_the_particles_within_3_m_and_an_encounter_chooses_among_them():
    driver = MethodDriver("collaborative", particles=5000, encounter_m=0.3)
    assert driver({1: -60}) == approx((14, 1), abs=0.3)
    assert driver(partner=(16, 1, 0.1, 0)) == approx((16, 1), abs=0.3)


def test_a_wall_stops_particles():
    wall = Feature("wall", LineString([(15, -2), (15, 8)]))
    driver = MethodDriver(
        "collaborative", site=Site("s", (Floor("1", Plan((*PLAN.features, wall))),), SITE.anchors), near_m=1.2
    )
    driver({1: -60})
    assert driver(steps=[(0.5, 90)] * 2)[0] < 14.8  # In the open it would be at 15.


def test_ranging_adapts_to_what_the_anchors_have_learned():
    driver = MethodDriver("collaborative", particles=5000)
    driver.localizer.correct(Correction(["b"], np.float32([0]), np.float32([-20]), np.float32([0]), A([True])))
    assert driver({0: -75, 1: -80}) == approx((14, 1), abs=0.3)  # −80 is now 1.1 m, and no longer 11 m.


def test_a_range_moves_the_extended_filter_along_its_line_only():
    # At 10 m, 1.7372 dB are 2 m, so K = 4 / (4 + 4). The range is 8 m.
    belief = Gaussian(A([10.0, 0]), 4 * np.eye(2))
    update_by_ranges(belief, links([(0, 0)], [-78.0618]), 1.7372)
    assert (*belief.place, *np.diag(belief.covariance)) == approx((9, 0, 2, 4), abs=1e-3)


def test_access_points_vote_only_where_no_anchor_is_heard():
    model = surveyed([(0, 0, -1, {3: -50, 4: -70, 5: -80}), (20, 6, -1, {3: -56, 4: -65, 5: -60})], "uvw")
    votes = FingerprintIndex(SITE, model, model.fingerprints).votes(np.int32([3, 4, 5]), A([-55.0, -64, -61]), 5)
    assert votes.tolist() == [1, 3]
    scan = {0: -55, 1: -64, 2: -61}
    assert MethodDriver("blunavi", model)(emitters=scan) == (20, 6)
    assert MethodDriver("blunavi", model)(AT_2_3, scan) == approx((2, 3), abs=0.3)
