"""Errors that last, and the accuracy radius, on simulated sites."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from aisleway.site.plan import Plan
from aisleway.site.records import Floor
from benchmarks import scenes
from benchmarks.scenes import START, STOP_AFTER_S, open_site, outputs_of, positions_in
from localizers.interface import Estimates
from localizers.outlines import Outlines
from localizers.particles.settings import TrackerSettings
from localizers.particles.tracker import ParticleTracker
from localizers.scoring import measure_errors

NOTHING_LASTS = TrackerSettings(shadowing_lasts_s=1e-3)


def errors_in(scene, settings=None):
    outputs = outputs_of(scene.site, scene.messages, method=partial(ParticleTracker, settings=settings))
    return measure_errors(positions_in(outputs), scene.truth)


@pytest.mark.parametrize(
    "make",
    [
        scenes.standing_tags,
        scenes.walk_then_stand,
        scenes.wifi_hall,
        partial(scenes.with_exponent, 1.5),
        partial(scenes.with_exponent, 4),
        *(partial(scenes.few_gateways, count, standing=count % 2 == 1) for count in (1, 2, 3, 4)),
        scenes.gateways_in_a_line,
        scenes.hall_edge,
        partial(scenes.hall_edge, standing=True),
    ],
    ids=["stand", "stop", "wifi", "1.5", "4", "one", "two", "three", "four", "line", "edge", "edge-stand"],
)
def test_the_radius_holds_the_truth_and_is_not_needlessly_wide(make):
    errors = errors_in(make())
    assert (errors.metres <= errors.accuracy).mean() > 0.8
    assert np.median(errors.accuracy) < 2.8 * errors.metres.mean()


def test_a_standing_device_gains_no_false_certainty():
    """With `lasting_share` at 0 the radius is the cloud's alone."""
    scene, only_cloud = scenes.standing_tags(seconds=120), {"lasting_share": 1e-6, "frozen_lasting_share": 0.0}
    lasting, fresh = (errors_in(scene, one._replace(**only_cloud)) for one in (TrackerSettings(), NOTHING_LASTS))
    late, whole = lasting.t > START + 100, errors_in(scene)
    assert (whole.metres <= whole.accuracy)[late].mean() > 0.8
    assert np.median(lasting.accuracy[late]) > 1.25 * np.median(fresh.accuracy[late])


def test_a_device_that_walks_up_and_stops_keeps_its_fix():
    scene = scenes.walk_then_stand(devices=60)
    lasting, fresh = errors_in(scene), errors_in(scene, NOTHING_LASTS)
    arrived, late = abs(lasting.t - START - STOP_AFTER_S - 5) < 3, lasting.t > START + 110
    assert lasting.metres[late].mean() < 1.1 * lasting.metres[arrived].mean()
    assert lasting.metres[late].mean() < 0.98 * fresh.metres[late].mean()


def test_an_estimate_outside_its_floors_outline_is_moved_to_the_nearest_place_inside():
    site = open_site(20, 10, 10)
    site = replace(site, floors=(*site.floors, Floor("open", Plan())))
    x, y = np.float32([5, 25, -3, 25]), np.float32([5, 5, -4, 5])
    confined = Outlines(site).confine(Estimates(np.int32([0, 0, 0, 1]), x, y, x))
    assert np.column_stack(confined[1:3]) == pytest.approx(np.array([(5, 5), (20, 5), (0, 0), (25, 5)]), abs=0.03)


def test_a_setting_of_the_first_release_is_still_accepted_with_a_warning():
    with pytest.warns(DeprecationWarning, match="reading_weight"):
        settings = TrackerSettings(reading_weight=0.5, particles=600)
    with pytest.warns(DeprecationWarning, match="fading_db"):
        assert settings._replace(fading_db=3.0) == TrackerSettings(particles=600)
    with pytest.warns(DeprecationWarning, match="level_weight"):
        assert settings.level_weight == 0.3
    with pytest.raises(TypeError):
        TrackerSettings(never_a_setting=1)
