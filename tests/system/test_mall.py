"""Tests the tracking of phones in the real mall, with the starting place and floor unknown."""

import json

import numpy as np
import pytest

from aisleway.site.truth import load_truth, truth_path
from benchmarks.radio_map import NearestNeighbours, survey_of
from benchmarks.recorded import a_third, louder, recorded_walks, rewritten, score, surveyed_model
from benchmarks.scenes import Scene
from localizers.radio_model import build_radio_model, load_radio_model
from localizers.survey import fit_survey
from tests.commands import aisleway, scored_independently
from tests.sensor_logger import as_sensor_logger, device_messages


@pytest.fixture(scope="module")
def mall(shared):
    return shared / "data/mall"


@pytest.fixture(scope="module")
def model_file(mall, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "mall.model"
    assert "other emitters on 5 of 5 floors" in aisleway("calibrate", mall, *mall.glob("survey/*.gz"), "--out", path)
    return path


@pytest.fixture(scope="module")
def scene(mall):
    return recorded_walks(mall, "F3")


@pytest.fixture(scope="module")
def model(scene, model_file):
    return load_radio_model(scene.site, model_file)


@pytest.mark.parametrize(("options", "limit_m"), [((), 3.8), (("--smooth",), 3.0)], ids=["live", "smooth"])
def test_the_walks_are_tracked_closely_with_an_honest_radius(shared, mall, model_file, tmp_path, options, limit_m):
    metrics = scored_independently(shared, mall, tmp_path, "--model", model_file, *options)
    assert metrics["mean"] <= limit_m
    assert metrics["right_floor"] >= 0.99
    assert metrics["covered"] >= 0.98
    assert 0.80 <= metrics["within_accuracy"] <= 0.97


def test_a_third_of_the_survey_costs_accuracy_and_the_radius_still_holds(mall, scene, model):
    whole, thin = (score(scene, None, one) for one in (model, surveyed_model(scene.site, mall, "F3", a_third(0))))
    assert whole.median < thin.median < 2.5 * whole.median
    assert thin.within_accuracy > 0.75


def test_a_fifth_of_the_survey_gives_few_gross_misses_and_beats_nearest_neighbours(mall):
    walks = recorded_walks(mall)
    survey = survey_of(walks.site, mall, [0])
    thin = build_radio_model(walks.site, fit_survey(walks.site, survey))
    metrics = score(walks, None, thin)
    assert metrics.mean < 9 < score(walks, None, thin, 0, lambda *_: NearestNeighbours(thin, survey)).mean
    assert metrics.right_floor > 0.92
    assert 0.80 <= metrics.within_accuracy <= 0.98


@pytest.mark.parametrize("platform", ["android", "ios"])
def test_a_walk_as_sensor_logger_batches_gives_the_same_track(mall, scene, model, platform):
    """An iPhone has no Wi-Fi scans. It keeps them here, so that only the format differs."""
    recording = mall / "walks/F3.jsonl.gz"
    messages = device_messages(recording)
    device = messages[0].topic.rsplit("/", 1)[1]
    walk = Scene(scene.site, messages, [r for r in load_truth(truth_path(recording), scene.site) if r.device == device])
    native, logged = (
        np.mean([score(walk, given, model, seed).mean for seed in range(5)])
        for given in (messages, as_sensor_logger(messages, platform, keep_radio=True))
    )
    assert logged == pytest.approx(native, rel=0.1)


def test_cached_wifi_entries_count_once(scene, model):
    seen = set()

    def drop_cached(sender, payload, _arrival):
        if payload.get("radio") == "wifi":
            keys = [[(sender, r["id"], round(r["t"] * 1000) + ms) for ms in range(-3, 4)] for r in payload["readings"]]
            payload["readings"] = [r for r, near in zip(payload["readings"], keys, strict=True) if near[3] not in seen]
            seen.update(*keys)

    fresh = rewritten(scene.messages, drop_cached)
    assert sum(len(m.payload) for m in fresh) < 0.9 * sum(
        len(json.dumps(json.loads(m.payload))) for m in scene.messages
    )
    assert score(scene, fresh, model).mean == pytest.approx(score(scene, None, model).mean, rel=0.02)


@pytest.mark.parametrize("decibels", [-6, 6])
def test_a_phone_that_hears_more_or_less_than_the_surveyors_does_about_as_well(scene, model, decibels):
    assert score(scene, louder(scene.messages, lambda *_: decibels), model).mean < 1.25 * score(scene, None, model).mean


def test_a_phone_that_is_taken_to_another_floor_is_found_there(mall, scene, model):
    first, second = (recorded_walks(mall, floor) for floor in ("F2", "F4"))
    walks = [device_messages(mall / f"walks/{floor}.jsonl.gz") for floor in ("F2", "F4")]
    devices = [walk[0].topic.rsplit("/", 1)[1] for walk in walks]
    shift = round(walks[0][-1].arrival - walks[1][0].arrival) + 1

    def delay(_sender, payload, _arrival):
        for entry in (payload, *payload.get("readings", ())):
            entry["t"] += shift
        payload["times"] = [t + shift for t in payload.get("times", ())]

    later = [
        m._replace(topic=m.topic.replace(devices[1], devices[0]), arrival=m.arrival + shift)
        for m in rewritten(walks[1], delay)
    ]
    truth = [row._replace(t=row.t + shift, device=devices[0]) for row in second.truth if row.device == devices[1]]
    metrics = score(Scene(first.site, walks[0] + later, [row for row in truth if row.t > truth[0].t + 3]), None, model)
    assert metrics.right_floor == 1
    assert metrics.mean < 8
