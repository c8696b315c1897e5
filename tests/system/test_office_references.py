"""Tests self-calibration on the real office recordings, with reference readings added as links between anchors."""

import numpy as np
import pytest

from aisleway.messages import Event
from benchmarks.recorded import louder, score, with_offsets, with_references
from benchmarks.scenes import outputs_of
from tests.office import office_model, office_walks


@pytest.fixture(scope="module")
def scene(shared):
    return with_references(office_walks(shared), shared / "data/office")


@pytest.fixture(scope="module")
def error_m(scene):
    return score(scene).mean


def test_the_references_make_the_walks_more_accurate_where_gateways_differ(shared, scene, error_m):
    """The gains are also learned from the walks alone, but only gradually. Both runs have the same offsets."""
    assert error_m <= 1.5
    linked, alone = (
        np.mean([score(one, with_offsets(one, seed)).mean for seed in range(3)])
        for one in (scene, office_walks(shared))
    )
    assert linked < 0.9 * alone


def test_the_references_raise_no_alarm(scene):
    assert {output.kind for output in outputs_of(scene.site, scene.messages) if isinstance(output, Event)} == {"gone"}


@pytest.mark.parametrize("seed", range(3))
def test_gateways_that_differ_by_eight_decibels_cost_under_a_tenth(scene, error_m, seed):
    assert score(scene, with_offsets(scene, seed)).mean < 1.1 * error_m


def test_offsets_that_appear_mid_run_are_learned_within_ten_minutes(scene, error_m):
    first_walk = min(row.t for row in scene.truth)
    assert scene.messages[0].arrival < first_walk - 630
    assert score(scene, with_offsets(scene, 0, since=first_walk - 600)).mean < 1.1 * error_m


def test_drift_since_a_survey_is_corrected(shared, scene):
    model = office_model(shared, "2019-09")
    limit_m = 1.15 * score(scene, model=model).mean
    for seed in range(3):
        assert score(scene, with_offsets(scene, seed), model).mean < limit_m


@pytest.mark.parametrize("decibels", [-10, 10])
def test_a_weaker_or_stronger_tag_costs_under_a_fifth(scene, error_m, decibels):
    messages = louder(scene.messages, lambda _, emitter, __: decibels * emitter.startswith("tag"))
    assert score(scene, messages).mean < 1.2 * error_m
