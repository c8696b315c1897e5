"""Tests that running stages take up another radio model, and that every device keeps its track."""

from dataclasses import replace

import numpy as np
import pytest

from aisleway.messages import RangingModel
from aisleway.pseudonyms import KEY_VARIABLE
from aisleway.site.records import Privacy
from benchmarks.recorded import rewritten
from benchmarks.scenes import START, positions_in, simulate, wandering
from gateways.simulator.settings import SimulationSettings
from gateways.simulator.store import wholesale_store
from localizers.radio_model import build_radio_model
from localizers.survey_model import SurveyModel
from streams.pipeline import Pipeline
from streams.stages import tally
from streams.stages.ingest.stage import IngestStage
from streams.stages.site.stage import SiteStage
from streams.stages.track.stage import TrackStage
from tests.surveyed_room import LOUD_PHONES, SITE, TAGS, mean_error_m, positions_with, scene, survey

pytestmark = pytest.mark.slow

SWITCH = int(START) + 40


def until_the_switch(pipeline, messages):
    """Feed the pipeline until `SWITCH` is its open tick, and return the messages that are left."""
    for i, message in enumerate(messages):
        pipeline.accept(message)
        if pipeline.tick == SWITCH:
            return messages[i + 1 :]
    raise AssertionError("the messages end before the switch")


def outputs_after(pipeline, messages):
    return [output for message in messages for output in pipeline.accept(message)]


@pytest.mark.parametrize("to_survey", [True, False], ids=["to a survey", "back to none"])
def test_no_position_is_missing_after_a_switch_and_none_is_worse_than_either_model_gives(to_survey):
    _, messages, truth = scene(LOUD_PHONES)
    old, new = (None, survey(LOUD_PHONES)) if to_survey else (survey(LOUD_PHONES), None)
    switched, stayed = positions_with(messages, old, {SWITCH: new}), positions_with(messages, old)
    assert [(p.t, p.device) for p in switched] == [(p.t, p.device) for p in stayed]
    assert min(p.t for p in set(switched) - set(stayed)) == SWITCH
    with_no_survey = stayed if to_survey else positions_with(messages)
    for first, last in ((SWITCH, SWITCH + 3), (SWITCH + 3, SWITCH + 18)):
        assert mean_error_m(switched, truth, first, last) < 1.1 * mean_error_m(with_no_survey, truth, first, last)


def test_a_checkpoint_is_carried_over_to_another_model_and_is_exact_under_its_own():
    _, messages, truth = scene(LOUD_PHONES)
    bare, surveyed = build_radio_model(SITE), build_radio_model(SITE, survey(LOUD_PHONES))
    pipeline = Pipeline(SITE, bare)
    rest = until_the_switch(pipeline, messages)
    before = pipeline.save()
    pipeline.adopt(pipeline.prepare(surveyed))
    after = pipeline.save()

    def resumed(saved):
        other = Pipeline(SITE, surveyed)
        other.restore(saved)
        return outputs_after(other, rest)

    adopted, carried = outputs_after(pipeline, rest), resumed(before)
    assert resumed(after) == adopted
    errors = [
        mean_error_m(positions_in(each), truth, SWITCH, SWITCH + 18) for each in (carried, positions_with(messages))
    ]
    assert errors[0] < 1.1 * errors[1]
    assert len(positions_in(carried)) == len(positions_in(adopted))


def test_a_switch_gives_the_same_positions_for_any_number_of_shards():
    one, three = (positions_with(scene().messages, None, {SWITCH: survey()}, shards=n) for n in (1, 3))
    assert set(one) == set(three)


def test_adopting_the_model_in_force_changes_no_position():
    assert positions_with(scene().messages, survey(), {SWITCH: survey()}) == positions_with(scene().messages, survey())


def test_the_emitters_of_a_new_radio_map_are_used_and_get_no_pseudonyms(monkeypatch):
    monkeypatch.setenv(KEY_VARIABLE, "a key for the tests alone")
    listed = replace(SITE, anchors=SITE.anchors[::3])
    site = replace(listed, privacy=Privacy(pseudonyms=True))
    pipeline = Pipeline(site, build_radio_model(site))
    rest = until_the_switch(pipeline, scene(LOUD_PHONES).messages)
    pipeline.adopt(pipeline.prepare(build_radio_model(site, survey(LOUD_PHONES, listed))))
    unknown = pipeline.tally[tally.UNKNOWN_EMITTER]
    positions = positions_in(outputs_after(pipeline, rest))
    assert pipeline.tally[tally.UNKNOWN_EMITTER] == unknown > 1000
    assert sum(position.t == SWITCH for position in positions) == 12


def test_an_anchor_that_was_found_misplaced_stays_untrusted():
    store, names = wholesale_store(), {"anchor-011": "anchor-065", "anchor-065": "anchor-011"}
    site = replace(store, anchors=tuple(replace(a, id=names.get(a.id, a.id)) for a in store.anchors))
    links = simulate(store, [], 70, SimulationSettings(anchor_links=True, anchor_link_interval_s=10)).messages
    model, ingest = build_radio_model(site), IngestStage(site)
    track, stage = TrackStage(site, model), SiteStage(site, model)
    for batch in (batch for message in links for batch in ingest.accept(message)):
        for report in track.accept(batch):
            track.accept(*stage.accept(report).feedback)
    correction = stage.adopt(stage.prepare(build_radio_model(site, SurveyModel(site.id, -62.0, 2.2, []))))
    assert {anchor for anchor, ok in zip(correction.anchors, correction.trusted, strict=True) if not ok} == {*names}


@pytest.mark.parametrize("settings", [TAGS, LOUD_PHONES], ids=["links between anchors", "phones"])
def test_an_advertised_strength_counts_once_in_the_calibration_that_is_carried_over(settings):
    """A survey's map includes the beacons' real strength, so what they advertise must not change its ranging line."""

    def advertise(_sender, payload, _arrival):
        for reading in payload["readings"]:
            reading["tx"] = -45

    def rssi_at_5_m(messages):
        pipeline = Pipeline(SITE, build_radio_model(SITE))
        rest = until_the_switch(pipeline, messages)
        pipeline.adopt(pipeline.prepare(build_radio_model(SITE, survey(settings))))
        line = next(output for output in outputs_after(pipeline, rest) if isinstance(output, RangingModel)).overall
        return (np.log10(5) - line.beta) / line.alpha

    plain = simulate(SITE, wandering(24, 18, 4), 43, settings).messages
    assert rssi_at_5_m(rewritten(plain, advertise)) == pytest.approx(rssi_at_5_m(plain), abs=1.5)


def test_on_batch_sees_every_reading_once_even_those_that_are_classified_early():
    pipeline, seen = Pipeline(SITE, build_radio_model(SITE), shards=2), []
    pipeline.on_batch = seen.append
    for i, message in enumerate(scene().messages[:200]):
        pipeline.accept(message)
        if i % 7 == 0:
            pipeline.classify_pending()
    pipeline.finish()
    counted = sum(count for key, count in pipeline.tally.items() if key.startswith("reading/"))
    assert sum(len(batch.readings) + len(batch.links or ()) for batch in seen) == counted > 1000
