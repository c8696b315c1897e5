"""Tests the benchmark of live learning on a tiny store, with a stand-in learner that returns the store's survey."""

import numpy as np
import pytest

from benchmarks import changing_store
from benchmarks.changing_store import ChangingStore, StoreScript
from benchmarks.learning_store import PeriodScore, run_scenario, summary
from benchmarks.scenes import START
from streams.learning.learner import LearningResult
from streams.learning.schedule import ScheduleSettings


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    script = StoreScript(shoppers=8, aisles=4, depth_m=25, move_minute=10, liars=2)
    return ChangingStore(tmp_path_factory.mktemp("cache"), script)


@pytest.mark.slow
def test_a_learned_model_comes_into_force_two_minutes_after_its_run_began(store, monkeypatch):
    monkeypatch.setattr(changing_store, "_SURVEY_S", 100)
    given = []

    def learner(site, sample, in_force):
        given.append((len(sample.walks), in_force))
        return LearningResult(store.survey(), None, "Better.")

    schedule = ScheduleSettings(first_after_s=55, min_new_s=100)
    unlearned, learning = (
        [score.mean_m for score in run_scenario(store, name, 6, learner, schedule, period_minutes=3)]
        for name in ("unlearned", "learning")
    )
    [(walks, in_force)] = given
    assert walks >= store.script.shoppers
    assert in_force is None
    assert learning[0] == unlearned[0]
    assert learning[1] < 0.9 * unlearned[1]


@pytest.mark.slow
def test_a_development_set_gives_each_walk_its_true_places(store):
    sample, devices, places, held_out = store.development_set(1, held_out_minutes=1, with_liars=True)
    assert len(set(devices)) == len(devices) >= 10
    anchors = {anchor.id: (anchor.x, anchor.y) for anchor in store.site.anchors}
    for walk, device, true in zip(sample.walks, devices, places, strict=True):
        assert np.isnan(true).all() == device.startswith("liar")
        if not device.startswith("liar"):
            loudest = walk.readings.rssi.argmax()
            assert (
                np.hypot(*true[walk.readings.second[loudest]] - anchors[walk.names[walk.readings.other[loudest]]]) < 9
            )
    assert START + 60 <= held_out.messages[0].arrival < held_out.messages[-1].arrival < START + 120
    assert not any("liar" in message.topic for message in held_out.messages)


def test_the_summary_gives_the_share_of_the_gap_and_the_liars_cost():
    errors = {"unlearned": (2, 2, 3, 3), "surveyed": (1, 1, 1, 1), "learning": (2, 1.4, 2.5, 1.5), "liars": (2, 1.47)}
    scores = {name: [PeriodScore(error, error, 0.9) for error in column] for name, column in errors.items()}
    scores["surveyed"][2] = PeriodScore(4, 1, 0.8)
    assert list(summary(scores, move_minute=20))[-4:] == [
        "Gap to a full survey closed in the period up to minute 20: 60% / 60%",
        "Gap to a fresh survey closed just after the move: – / 25%",
        "The same, 20 minutes after the move: 75% / 75%",
        "Cost of the liars over all periods: +2.1% / +2.1%",
    ]
