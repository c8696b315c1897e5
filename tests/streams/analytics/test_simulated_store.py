"""Tests of the analytics on the real tracker's positions. benchmarks/analytics.py runs the full hour."""

from collections import Counter

import msgspec
import numpy as np
import pytest

from aisleway.analytics_messages import Occupancy, Totals
from aisleway.messages import Event, Position
from benchmarks.analytics import START, analysed, errors, on_borders, perfectly_tracked, shoppers, tracked
from benchmarks.scenes import simulate
from benchmarks.true_visits import true_zones
from gateways.simulator.settings import SimulationSettings
from gateways.simulator.store import wholesale_store
from localizers.radio_model import build_radio_model
from streams.pipeline import Pipeline
from tests.simulated_store import SECONDS, simulated_run

DOORS = ("Entrance", "Exit")
"""The zones that are left out of the comparison, because shoppers pass them in less time than a visit takes."""


def assert_near_the_truth(found):
    zones = {name: zone for name, zone in found.items() if name not in DOORS}
    assert len(zones) >= 7
    assert {name: zone for name, zone in zones.items() if abs(zone.visits) > 0.1 or abs(zone.dwell) > 0.15} == {}
    assert np.mean([zone.people for name, zone in zones.items() if name.startswith("Till")]) < 1


@pytest.mark.slow
def test_visits_dwell_and_queues_match_the_truth():
    run = simulated_run()
    assert_near_the_truth(errors(run.outputs, run.truth, SECONDS))


def test_with_true_positions_they_match_even_where_a_border_runs_along_a_walkway():
    site = wholesale_store(aisles=8)
    walks = shoppers(site, 60, 1200, seed=3)
    outputs, _ = analysed(site, perfectly_tracked(walks, 1200))
    assert_near_the_truth(errors(outputs, true_zones(site, walks, START, START + 1200), 1200))


@pytest.mark.parametrize("bias_m", [-0.6, 0.6])
def test_a_tracker_that_is_biased_across_such_a_border_changes_no_count(bias_m):
    site = wholesale_store(aisles=8)
    walks = shoppers(site, 60, 1200, seed=3)
    biased = [
        msgspec.structs.replace(o, y=o.y + bias_m) if isinstance(o, Position) and abs(o.y - 34.5) < 2 else o
        for o in perfectly_tracked(walks, 1200)
    ]
    assert_near_the_truth(errors(analysed(site, biased)[0], true_zones(site, walks, START, START + 1200), 1200))


@pytest.mark.slow
def test_a_device_that_stands_on_a_border_for_ten_minutes_makes_one_visit():
    site = wholesale_store(aisles=8)
    standing = on_borders(site, 10, seed=4)
    outputs = tracked(site, standing, 670, seed=4)
    visits = Counter(event.device for event in outputs if isinstance(event, Event) and event.kind == "enter")
    assert visits == {walk.device: 1 for walk in standing}


@pytest.mark.slow
def test_neither_shards_nor_a_restart_change_the_analytics():
    site = wholesale_store(aisles=4, depth_m=30)
    messages = simulate(site, shoppers(site, 12, 150, 5), 150, SimulationSettings(anchor_links=True)).messages
    model = build_radio_model(site)

    def analytics_messages(shards, restart_at=None):
        pipeline, outputs = Pipeline(site, model, shards=shards), []
        for number, message in enumerate(messages):
            if number == restart_at:
                saved, pipeline = pipeline.save(), Pipeline(site, model, shards=shards)
                pipeline.restore(saved)
            outputs += pipeline.accept(message)
        outputs += pipeline.finish()
        return [msgspec.json.encode(o) for o in outputs if isinstance(o, Occupancy | Totals) or getattr(o, "group", 0)]

    alone = analytics_messages(1)
    assert {msgspec.json.decode(line)["kind"] for line in alone} == {"enter", "exit", "shelf", "occupancy", "totals"}
    assert analytics_messages(3) == alone
    assert analytics_messages(2, restart_at=len(messages) // 2) == alone
