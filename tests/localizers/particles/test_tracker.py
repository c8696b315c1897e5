"""Tests of what the default tracker promises, on simulated walks."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import shapely

from aisleway.site.plan import Feature, Plan
from aisleway.site.records import Floor
from benchmarks import scenes
from benchmarks.recorded import rewritten, score
from benchmarks.scenes import START, open_site, outputs_of, positions_in, simulate
from gateways.simulator.paths import Walk
from gateways.simulator.settings import SimulationSettings
from localizers.particles.settings import TrackerSettings
from localizers.particles.state.cloud import QUANTITIES
from localizers.particles.tracker import ParticleTracker
from localizers.scoring import measure_errors
from tests.office import office_model, office_walks

CALM = SimulationSettings(gateway_gain_db=1, shadowing_db=1, advert_interval_s=0.5)


def track(scene, site=None):
    positions = positions_in(outputs_of(site or scene.site, scene.messages))
    return positions, measure_errors(positions, scene.truth)


@pytest.mark.parametrize(("scene", "limit_m"), [("flat", 1.5), ("room", 4.2), ("hall", 2.0), ("store", 4.2)])
@pytest.mark.slow
def test_the_defaults_hold_from_a_flat_to_a_hall(scene, limit_m):
    metrics = score(getattr(scenes, scene)())
    assert metrics.mean < limit_m
    assert metrics.within_accuracy > 0.75
    assert metrics.covered > 0.98


@pytest.mark.parametrize("phone_share", [0, 1])
@pytest.mark.slow
def test_a_device_is_found_from_an_unknown_start_and_again_after_a_jump(phone_share):
    rows = [(START, 10, 10, "1"), (START + 30, 25, 10, "1"), (START + 30, 70, 50, "1"), (START + 60, 55, 50, "1")]
    scene = simulate(open_site(80, 60, 8), [Walk.from_rows("a", rows)], 60, replace(CALM, phone_share=phone_share))
    for seed in range(10):
        errors = measure_errors(positions_in(outputs_of(scene.site, scene.messages, seed=seed)), scene.truth)
        assert errors.metres[(errors.t < START + 29) | (errors.t > START + 37)].max() < 6


def test_a_standing_device_holds_still():
    walks = [Walk.from_rows(f"a{x}", [(START, x, 11, "1"), (START + 120, x, 11, "1")]) for x in (7, 12, 18)]
    positions, _ = track(simulate(open_site(24, 24, 8), walks, 120))
    for walk in walks:
        settled = [(p.x, p.y) for p in positions if p.device == walk.device and p.t > START + 30]
        assert np.median([np.hypot(b[0] - a[0], b[1] - a[1]) for a, b in pairwise(settled)]) < 0.05


@pytest.mark.slow
def test_positions_keep_out_of_the_shelves():
    scene = scenes.store()
    positions, _ = track(scene)
    shelves = shapely.union_all(scene.site.floors[0].plan.geometries("obstacle")).buffer(-0.15)
    assert shapely.contains_xy(shelves, [p.x for p in positions], [p.y for p in positions]).mean() < 0.01


@pytest.mark.parametrize(
    "mistake",
    [Feature("wall", shapely.LineString([(20, 0), (20, 12)])), Feature("obstacle", shapely.box(18, 0, 22, 12))],
)
def test_a_wall_that_is_not_there_does_not_trap_the_filter(mistake):
    scene = simulate(open_site(48, 12, 6), [Walk.from_waypoints("a", [(3, 6), (45, 6)], START)], None, CALM)
    _, errors = track(scene, open_site(48, 12, 6, [mistake]))
    assert errors.metres[errors.t > START + 27].mean() < 2.5


def test_a_floor_with_no_plan_is_open_around_its_anchors():
    scene = simulate(open_site(24, 24, 8), [Walk.from_waypoints("a", [(5, 5), (20, 20), (5, 20)], START)], None, CALM)
    assert track(scene, replace(scene.site, floors=(Floor("1", Plan()),)))[1].metres.mean() < 2.5


def test_a_change_of_floor_is_followed_within_ten_seconds_and_once():
    rows = [(START, 5, 5, "1"), (START + 30, 20, 20, "2"), (START + 90, 5, 20, "2")]
    positions, _ = track(simulate(open_site(24, 24, 8, floors=("1", "2")), [Walk.from_rows("a", rows)], 90))
    changes = [(b.t - START, b.floor) for a, b in pairwise(positions) if a.floor != b.floor]
    assert changes == [(pytest.approx(35, abs=5), "2")]


def test_a_beacons_advertised_strength_is_allowed_for():
    walks = scenes.wandering(24, 24, 4)
    scene = simulate(open_site(24, 24, 8), walks, 60, replace(CALM, phone_share=1))

    def turn_up_one_side(_sender, payload, _arrival):
        for reading in payload["readings"]:
            if reading["id"].startswith("gw-1-0"):
                reading |= {"rssi": reading["rssi"] + 12, "tx": -47}

    assert score(scene, rewritten(scene.messages, turn_up_one_side)).mean < 1.15 * score(scene).mean


@pytest.mark.slow
def test_a_narrow_cloud_gives_up_particles_unless_the_site_is_surveyed(shared):
    scene, settings = office_walks(shared), TrackerSettings()

    def counts(model):
        seen = set()

        class Counting(ParticleTracker):
            def step(self, observations):
                estimates = super().step(observations)
                seen.add(self.save(observations.slots[:1])["clouds"].size // QUANTITIES)
                return estimates

        outputs_of(scene.site, scene.messages, model, method=lambda site, radio, *_: Counting(site, radio))
        return seen

    assert min(counts(None)) == settings.fewest_particles
    assert counts(office_model(shared)) == {settings.particles}
