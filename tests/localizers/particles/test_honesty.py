"""Tests of lasting errors and of the accuracy radius, on simulated sites."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal

from aisleway.site.plan import Plan
from aisleway.site.records import Floor
from benchmarks import scenes
from benchmarks.scenes import START, STOP_AFTER_S, open_site, outputs_of, positions_in
from localizers.interface import Estimates
from localizers.outlines import Outlines
from localizers.particles.estimation.jackknife import DISTANCE2, LOG_PRIOR, jackknife
from localizers.particles.settings import TrackerSettings
from localizers.particles.state.cloud import X, Y
from localizers.particles.state.links import links_in
from localizers.particles.state.workspace import PROBES, make_workspace
from localizers.particles.tracker import ParticleTracker
from localizers.radio_model import build_radio_model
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


@pytest.mark.slow
def test_a_standing_device_gains_no_false_certainty():
    """With these shares at 0 the radius is the cloud's alone."""
    scene = scenes.standing_tags(seconds=120)
    only_cloud = {"lasting_share": 1e-6, "frozen_lasting_share": 0.0, "jackknife_share": 0.0}
    lasting, fresh = (errors_in(scene, one._replace(**only_cloud)) for one in (TrackerSettings(), NOTHING_LASTS))
    late, whole = lasting.t > START + 100, errors_in(scene)
    assert (whole.metres <= whole.accuracy)[late].mean() > 0.8
    assert np.median(lasting.accuracy[late]) > 1.25 * np.median(fresh.accuracy[late])


@pytest.mark.slow
def test_a_device_that_walks_up_and_stops_keeps_its_fix():
    scene = scenes.walk_then_stand(devices=60)
    lasting, fresh = errors_in(scene), errors_in(scene, NOTHING_LASTS)
    arrived, late = abs(lasting.t - START - STOP_AFTER_S - 5) < 3, lasting.t > START + 110
    assert lasting.metres[late].mean() < 1.1 * lasting.metres[arrived].mean()
    assert lasting.metres[late].mean() < 0.98 * fresh.metres[late].mean()


@pytest.mark.slow
def test_the_jackknife_is_the_spread_of_the_fixes_with_each_link_left_out():
    site, rng, count = open_site(20, 10, 10), np.random.default_rng(0), 5
    work = make_workspace(site, build_radio_model(site), TrackerSettings())
    links = links_in.py_func(work.remembered, count)
    work.probes[[X, Y]] = places = rng.uniform(0, 20, (2, PROBES))
    work.probe_residuals[:count] = residuals = rng.normal(3, 5, (count, PROBES))
    work.rows[LOG_PRIOR, :PROBES] = log_prior = rng.normal(size=PROBES)
    work.rows[DISTANCE2, :PROBES] = distance2 = (places**2).sum(axis=0)
    links.variance[:] = rng.uniform(10, 30, count)

    def posterior(kept):
        """A level of 2 ± 6 dB is common to all the links."""
        errors = multivariate_normal(np.full(kept.sum(), 2.0), np.diag(links.variance[kept]) + 36.0)
        return softmax(log_prior + errors.logpdf(residuals[kept].T))

    fixes = np.array([places @ posterior(np.arange(count) != k) for k in range(count)])
    expected = (count - 1) * fixes.var(axis=0).sum(), distance2 @ posterior(np.ones(count, np.bool_))
    assert jackknife(links, 2.0, 36.0, work) == pytest.approx(expected, rel=0.01)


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
