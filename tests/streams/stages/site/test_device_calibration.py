"""Tests what a site learns from its devices' own readings, in simulated sites whose radio is known."""

from dataclasses import replace

import numpy as np
import pytest

from aisleway.messages import Position, RangingModel
from benchmarks import scenes
from benchmarks.recorded import louder
from benchmarks.scenes import START, open_site, outputs_of, simulate, wandering
from gateways.simulator.paths import Walk
from gateways.simulator.settings import SimulationSettings
from localizers.calibration import blind
from localizers.calibration.regression import level_and_exponent
from localizers.particles.tracker import ParticleTracker
from localizers.radio_model import build_radio_model
from streams.pipeline import Pipeline

SITE = open_site(32, 24, 8)
EVEN = SimulationSettings(gateway_gain_db=0, sensitivity_dbm=-110, advert_interval_s=0.5)


def corrections(site, messages):
    given = []

    class RecordingTracker(ParticleTracker):
        def correct(self, correction):
            given.append(correction)
            super().correct(correction)

    outputs_of(site, messages, method=RecordingTracker)
    return given


def walks(settings, site=SITE, seconds=150):
    return simulate(site, wandering(32, 24, 12), seconds, settings).messages


@pytest.mark.parametrize("exponent", [1.5, 2.5, 4.0])
def test_the_exponent_is_learned_and_published(exponent):
    messages = walks(replace(EVEN, exponent=exponent, level_dbm=-45))
    line = [output for output in outputs_of(SITE, messages) if isinstance(output, RangingModel)][-1].overall
    assert level_and_exponent(line) == (pytest.approx(-45, abs=7), pytest.approx(exponent, rel=0.2))


@pytest.mark.slow
def test_the_shadowing_is_learned():
    calm, rough = (corrections(SITE, walks(replace(EVEN, shadowing_db=db)))[-1].radio.shadowing_db for db in (1, 7))
    assert calm < 3.3
    assert rough == pytest.approx(7, rel=0.25)


@pytest.mark.slow
def test_the_sensitivity_is_learned_and_censoring_reduces_the_bias_of_the_exponent(monkeypatch):
    messages = walks(replace(EVEN, exponent=3, sensitivity_dbm=-88))
    last = corrections(SITE, messages)[-1]
    assert last.sensitivity_db == pytest.approx(-88, abs=1)
    monkeypatch.setattr(blind, "_FAINT_WITHIN_DB", -50.0)
    assert last.exponent_change[0] > corrections(SITE, messages)[-1].exponent_change[0] + 0.2


def test_a_gateway_that_hears_more_than_the_rest_is_found():
    odd = SITE.anchors[5].id
    gains = corrections(SITE, louder(walks(EVEN), lambda gateway, *_: 10 * (gateway == odd)))[-1].receiver_db
    assert gains[5] - np.median(gains) > 5


@pytest.mark.slow
def test_the_loss_in_shelves_is_learned():
    scene = scenes.store()
    assert corrections(scene.site, scene.messages)[-1].obstacle_db_per_m > 3


@pytest.mark.slow
def test_the_loss_of_a_slab_is_learned():
    site = open_site(32, 24, 10, floors=("1", "2"))
    thin, thick = (corrections(site, walks(replace(EVEN, floor_db=db), site))[-1].radio.floor_loss_db for db in (8, 22))
    assert (thin, thick) == pytest.approx((8, 22), abs=3.5)


@pytest.mark.slow
def test_a_tag_that_stands_for_long_counts_as_one_observation():
    standing = Walk.from_waypoints("parked", [(13, 11)], START, pause_s=600)
    given = corrections(SITE, simulate(SITE, [standing], 600, replace(EVEN, shadowing_db=6)).messages)
    assert np.ptp(given[-1].receiver_db) < 1.5 * np.ptp(given[2].receiver_db)


def test_with_calibration_off_nothing_is_learned():
    messages = walks(EVEN, seconds=30)
    assert corrections(SITE, messages)
    assert corrections(replace(SITE, calibration="off"), messages) == []


@pytest.mark.slow
def test_what_is_learned_is_the_same_in_shards_and_across_a_restart():
    messages = walks(replace(EVEN, phone_share=0.5), seconds=70)
    first, second = (Pipeline(SITE, build_radio_model(SITE), shards=3) for _ in range(2))
    cut = len(messages) // 2
    outputs = [output for message in messages[:cut] for output in first.accept(message)]
    second.restore(first.save())
    outputs += [output for message in messages[cut:] for output in second.accept(message)] + second.finish()
    kept = (Position, RangingModel)
    assert sorted(repr(o) for o in outputs if isinstance(o, kept)) == sorted(
        repr(o) for o in outputs_of(SITE, messages) if isinstance(o, kept)
    )
