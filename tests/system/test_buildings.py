"""Tests accuracy in a quick selection of the real buildings, with margins that hold on any seed and processor."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from benchmarks.buildings import load_cases
from benchmarks.recorded import louder, score
from benchmarks.scenes import outputs_of, positions_in
from localizers.particles.settings import TrackerSettings
from localizers.particles.tracker import ParticleTracker
from localizers.scoring import measure_errors
from streams.stages.site.device_calibration import DeviceCalibration


@pytest.fixture(scope="module")
def cases(shared):
    return load_cases(shared / "data")


@pytest.mark.parametrize(
    ("kind", "name", "share_of_release"),
    [
        ("bare", "office-still", 0.97),
        ("bare", "library", 0.95),
        ("bare", "wifi-conference", 0.85),
        ("bare", "basement", 0.8),
        ("links", "basement", 0.9),
        ("surveyed", "library", 0.92),
    ],
)
def test_a_building_is_tracked_better_than_by_the_first_release_with_an_honest_radius(
    cases, kind, name, share_of_release
):
    case = cases[kind, name]
    errors = case.errors()
    assert errors.metres.mean() < min(share_of_release * case.released_m, case.centroid_m)
    assert (errors.metres <= errors.accuracy).mean() > 0.8
    assert np.median(errors.accuracy) < 2.8 * errors.metres.mean()
    assert errors.score().covered > 0.98


def test_the_links_between_anchors_calibrate_the_basement_without_the_tags_help(cases, monkeypatch):
    """Calibration from devices is switched off, because it learns nearly as much and would hide ignored links."""
    monkeypatch.setattr(DeviceCalibration, "step", lambda _self, _tick, _samples, links: links)
    linked_m, bare_m = (cases[kind, "basement"].errors().metres.mean() for kind in ("links", "bare"))
    assert linked_m < 0.9 * bare_m


def test_the_radius_widens_where_misplaced_access_points_make_the_links_contradict_each_other(cases):
    errors = cases["bare", "wifi-carpark"].errors(range(3))
    assert (errors.metres <= errors.accuracy).mean() > 0.78
    assert np.median(errors.accuracy) < 2.5 * errors.metres.mean()


def test_heavy_tails_forgive_a_gateway_that_reads_twenty_decibels_too_high(cases):
    ((scene, model),) = cases["surveyed", "office"].parts
    wrong = scene.site.anchors[2].id
    messages = louder(scene.messages, lambda receiver, *_: 20 * (receiver == wrong))

    def error_m(settings):
        method = partial(ParticleTracker, settings=settings)
        outputs = outputs_of(replace(scene.site, calibration="off"), messages, model, method=method)
        return measure_errors(positions_in(outputs), scene.truth).metres.mean()

    assert error_m(TrackerSettings()) < 0.85 * error_m(TrackerSettings(degrees_of_freedom=1e3))


def test_the_office_learns_its_gateways_gains_from_the_walks_alone(cases):
    ((scene, _),) = cases["bare", "office"].parts
    unlearned = scene._replace(site=replace(scene.site, calibration="off"))
    learned_m, unlearned_m = (np.mean([score(one, seed=seed).mean for seed in range(3)]) for one in (scene, unlearned))
    assert learned_m < 0.9 * unlearned_m
