"""Tests the learner as a whole, in a small simulated store."""

import gzip
from dataclasses import replace
from functools import cache

import msgspec
import numpy as np
import pytest

from aisleway.errors import InputError
from benchmarks.scenes import START, outputs_of, positions_in, simulate
from gateways.simulator.liars import Liars
from gateways.simulator.settings import SimulationSettings
from gateways.simulator.shoppers import shopper_walks
from gateways.simulator.simulation import Simulation
from gateways.simulator.store import wholesale_store
from localizers.radio_model import build_radio_model
from localizers.scoring import measure_errors
from localizers.survey_model import decode_model, encode_model
from streams.learning.learner import learn_model
from streams.learning.sampling import SampleLimits, WalkSampler
from streams.learning.walks import WalkSample
from streams.stages.ingest.stage import IngestStage

pytestmark = pytest.mark.slow

SITE = wholesale_store(aisles=6, depth_m=30)


def sample_of(messages):
    ingest, sampler = IngestStage(SITE, mapped=()), WalkSampler(SITE, (), SampleLimits.unlimited())
    for message in messages:
        for batch in ingest.accept(message):
            sampler.accept(batch)
    return sampler.sample()


@cache
def crowd(liars=0):
    lies = Liars(SITE, liars, SimulationSettings(), kinds=("noise",)) if liars else None
    seconds = Simulation(SITE, shopper_walks(SITE, 24, START, 1), None, 1, liars=lies).run(START, 200)
    return [message for second in seconds for message in second.messages]


@cache
def learned():
    return learn_model(SITE, sample_of(crowd()), None, rounds=2)


@cache
def others():
    return simulate(SITE, shopper_walks(SITE, 30, START, 2), 150)


def score(model):
    positions = positions_in(outputs_of(SITE, others().messages, build_radio_model(SITE, model)))
    return measure_errors(positions, others().truth).score()


def test_walks_with_no_truth_teach_a_map_that_locates_other_shoppers_better_and_honestly():
    before, after = score(None), score(decode_model(encode_model(learned().model)))
    assert after.mean < 0.85 * before.mean
    assert 0.8 <= after.within_accuracy <= 0.98
    assert learned().summary.error_m < learned().summary.unlearned_error_m
    assert 0.5 < learned().summary.coverage < 1


def test_the_same_walks_again_leave_the_model_in_force():
    again = learn_model(SITE, sample_of(crowd()), learned().model, rounds=1)
    assert again.model is None
    assert again.verdict.startswith("The model in force stays")


def test_a_model_holds_no_device_and_is_refused_by_a_reader_of_version_1():
    content = gzip.decompress(encode_model(learned().model))
    assert b"shopper" not in content
    assert msgspec.msgpack.decode(content)["version"] == 2


def test_devices_that_send_noise_are_left_out():
    result = learn_model(SITE, sample_of(crowd(liars=3)), None, rounds=1)
    assert "left out" in result.verdict
    assert result.summary.walks <= len(sample_of(crowd()).walks)


def test_devices_that_send_noise_do_not_bend_the_calibration():
    def exponent(messages):
        (*_, line) = (one.overall for one in outputs_of(SITE, messages) if hasattr(one, "overall"))
        return -0.1 / line.alpha

    assert exponent(crowd(liars=3)) == pytest.approx(exponent(crowd()), abs=0.3)


def test_one_walk_is_too_few():
    result = learn_model(SITE, WalkSample(sample_of(crowd()).walks[:1]), None)
    assert (result.model, result.summary) == (None, None)


def test_an_anchor_that_has_moved_loses_its_learned_map_and_gain():
    first, *rest = SITE.anchors
    model = build_radio_model(replace(SITE, anchors=(replace(first, x=first.x + 5), *rest)), learned().model)
    assert (model.sources.tile[:, 0] >= 0).tolist() == [False] + [True] * len(rest)
    assert model.correction.receiver_db[0] == np.median(learned().model.correction.receiver_db)


def test_a_model_whose_calibration_is_damaged_is_refused():
    model = decode_model(encode_model(learned().model))
    model.correction.receiver_db = model.correction.receiver_db[:3]
    with pytest.raises(InputError, match="its calibration does not fit its anchors"):
        build_radio_model(SITE, model)
