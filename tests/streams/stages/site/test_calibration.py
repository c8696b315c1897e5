"""Tests self-calibration from the links between anchors, in simulated sites."""

from dataclasses import replace

import numpy as np
import pytest

from aisleway.messages import Event, RangingModel
from benchmarks.recorded import rewritten
from benchmarks.scenes import START, open_site, outputs_of, positions_in, simulate, wandering
from benchmarks.self_calibration import drifting_store, settled_error_m
from gateways.simulator.settings import SimulationSettings
from gateways.simulator.store import wholesale_store
from localizers.radio_model import build_radio_model
from streams.pipeline import Pipeline

STORE = wholesale_store()
LINKED = SimulationSettings(anchor_links=True, anchor_link_interval_s=10)
EXACT = replace(
    LINKED, gateway_gain_db=0, shadowing_db=0, fading_db=0, exponent=2.5, level_dbm=-55, sensitivity_dbm=-120
)


def alarms(site, messages):
    return [(e.kind, e.anchor) for e in outputs_of(site, messages) if isinstance(e, Event) and e.kind != "gone"]


def swap(site, first, second):
    names = {first: second, second: first}
    return replace(site, anchors=tuple(replace(a, id=names.get(a.id, a.id)) for a in site.anchors))


def between(messages, start, end):
    return [message for message in messages if START + start <= message.arrival < START + end]


@pytest.fixture(scope="module")
def links():
    return simulate(STORE, [], 900, LINKED).messages


@pytest.mark.slow
def test_self_calibration_cuts_the_error_by_more_than_the_papers_28_percent_over_ten_seeds():
    scenes = (drifting_store(seed, seconds=120) for seed in range(10))
    on, off = np.mean([[settled_error_m(scene, way) for way in ("pooled", "off")] for scene in scenes], axis=0)
    assert on < 0.72 * off


@pytest.mark.slow
def test_a_clean_site_raises_no_alarm(links):
    assert alarms(STORE, links) == []


@pytest.mark.parametrize("pair", [("anchor-011", "anchor-065"), ("anchor-042", "anchor-036")], ids=["far", "near"])
def test_two_swapped_anchors_are_both_named(links, pair):
    assert sorted(alarms(swap(STORE, *pair), between(links, 0, 130))) == [("misplaced", name) for name in sorted(pair)]


@pytest.mark.slow
def test_a_misplaced_anchor_does_not_affect_positions():
    scene = drifting_store(1, seconds=90)
    wrong = swap(STORE, "anchor-011", "anchor-065")

    def shout(sender, payload, arrival):
        if sender == "anchor-011" and arrival > START + 50:
            for reading in payload["readings"]:
                reading["rssi"] = reading["rssi"] if reading["id"] in STORE.anchor_index else -30

    plain, shouted = (positions_in(outputs_of(wrong, ms)) for ms in (scene.messages, rewritten(scene.messages, shout)))
    assert np.mean([abs(a.x - b.x) + abs(a.y - b.y) for a, b in zip(plain, shouted, strict=True)]) < 0.02


@pytest.mark.slow
def test_an_anchor_that_is_moved_and_put_back_is_named_and_then_agrees(links):
    elsewhere = tuple(replace(a, x=a.x + 12, y=a.y + 9) if a.id == "anchor-042" else a for a in STORE.anchors)
    moved = simulate(replace(STORE, anchors=elsewhere), [], 620, LINKED).messages
    messages = between(links, 0, 340) + between(moved, 340, 620) + between(links, 620, 900)
    assert alarms(STORE, messages) == [("moved", "anchor-042"), ("agrees", "anchor-042")]


@pytest.mark.slow
def test_an_anchor_that_falls_silent_is_named_until_it_is_back(links):
    def unplug(sender, payload, arrival):
        if START + 60 < arrival < START + 330:
            payload["readings"] = [r for r in payload["readings"] if "anchor-042" not in (sender, r["id"])]

    assert alarms(STORE, rewritten(between(links, 0, 450), unplug)) == [
        ("silent", "anchor-042"),
        ("agrees", "anchor-042"),
    ]


def test_when_every_link_stops_no_anchor_is_blamed(links):
    assert alarms(STORE, between(links, 0, 60) + between(links, 600, 700)) == []


@pytest.mark.parametrize("calibration", ["pooled", "regression"])
def test_the_model_topic_gives_the_true_line(calibration):
    site = replace(open_site(40, 40, 8), calibration=calibration)
    first, *_, last = (
        o for o in outputs_of(site, simulate(site, [], 70, EXACT).messages) if isinstance(o, RangingModel)
    )
    assert (first.overall.alpha, first.overall.beta, first.anchors) == (-0.05, -2.95, {})
    assert len(last.anchors) == 25
    for line in (last.overall, *last.anchors.values()):
        assert (line.alpha, line.beta) == pytest.approx((-1 / 25, -55 / 25), rel=0.05)


def test_a_beacon_that_only_transmits_is_calibrated_by_those_that_hear_it():
    site = open_site(40, 40, 8)
    beacon = site.anchors[12].id

    def weaken(_sender, payload, _arrival):
        for reading in payload["readings"]:
            reading["rssi"] -= 10 * (reading["id"] == beacon)

    heard = [m for m in rewritten(simulate(site, [], 70, EXACT).messages, weaken) if not m.topic.endswith(beacon)]
    line = [o for o in outputs_of(site, heard) if isinstance(o, RangingModel)][-1].anchors[beacon]
    assert -line.beta / line.alpha == pytest.approx(-65, abs=1.5)


@pytest.mark.slow
def test_calibration_is_saved_and_restored_exactly_and_is_the_same_in_shards():
    site = open_site(30, 30, 10)
    messages = simulate(site, wandering(30, 30, 6), 120, replace(LINKED, phone_share=0.6, phone_links=True)).messages
    first, second = (Pipeline(site, build_radio_model(site), shards=3) for _ in range(2))
    cut = len(messages) // 2
    outputs = [output for message in messages[:cut] for output in first.accept(message)]
    second.restore(first.save())
    outputs += [output for message in messages[cut:] for output in second.accept(message)] + second.finish()
    assert sorted(map(repr, outputs)) == sorted(map(repr, outputs_of(site, messages)))
    assert {"encounter", "meet"} <= {output.kind for output in outputs if isinstance(output, Event)}


def test_a_checkpoint_from_before_the_anchors_changed_starts_calibration_afresh(links):
    first = Pipeline(STORE, build_radio_model(STORE))
    for message in between(links, 0, 50):
        first.accept(message)
    fewer = replace(STORE, anchors=STORE.anchors[40:])
    second = Pipeline(fewer, build_radio_model(fewer))
    second.restore(first.save())
    outputs = [output for message in between(links, 50, 130) for output in second.accept(message)]
    events = [o for o in outputs if isinstance(o, Event) and o.kind != "unplaced"]
    removed = {anchor.id for anchor in STORE.anchors[:40]}  # One heard before it publishes looks like a device.
    assert not [event for event in events if not (event.kind == "gone" and event.device in removed)]
    assert set([o for o in outputs if isinstance(o, RangingModel)][-1].anchors) == set(fewer.anchor_index)
