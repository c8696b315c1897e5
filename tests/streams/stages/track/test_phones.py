"""Tracking simulated phones that send their motion as well as their scans."""

import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from aisleway.messages import Message
from aisleway.site.records import Floor
from benchmarks.recorded import score, smoothed_score
from benchmarks.scenes import START, open_site, outputs_of, positions_in, simulate, wandering
from gateways.simulator.paths import Walk
from gateways.simulator.settings import SimulationSettings
from localizers.radio_model import build_radio_model
from streams.pipeline import Pipeline
from tests.scans import events

SITE = open_site(40, 30, 10)
PHONES = SimulationSettings(phone_share=1, imu_hz=25, exponent=2.1, sensitivity_dbm=-98)
EAST = Walk.from_waypoints("phone", [(3, 15), (37, 15), (37, 25)], START)


@pytest.fixture(scope="module")
def scene():
    return simulate(SITE, wandering(40, 30, 8), 120, PHONES)


def radio_only(messages):
    return [message for message in messages if "/scan/" in message.topic]


def counted_steps(device, seconds, **fields):
    """Build the `steps` messages of a phone that counts two steps a second."""
    payloads = [{"t": START + s, "steps": [{"t": START + s - ago} | fields for ago in (0.5, 0)]} for s in seconds]
    return [Message(f"aisleway/test/steps/{device}", json.dumps(p).encode(), p["t"]) for p in payloads]


def merged(*streams):
    return sorted((message for stream in streams for message in stream), key=lambda message: message.arrival)


@pytest.mark.slow
def test_steps_cut_the_error_and_smoothing_cuts_it_further(scene):
    stepping = score(scene)
    assert stepping.mean < 0.85 * score(scene, radio_only(scene.messages)).mean
    assert stepping.within_accuracy > 0.8
    assert smoothed_score(scene).mean < 0.92 * stepping.mean


@pytest.mark.slow
def test_a_floors_bearing_turns_the_headings(scene):
    turned = replace(SITE, floors=(Floor("1", SITE.floors[0].plan, bearing=120),))
    assert score(simulate(turned, wandering(40, 30, 8), 120, PHONES)).mean == pytest.approx(score(scene).mean, rel=0.05)


@pytest.mark.slow
def test_a_phone_on_a_trolley_is_followed_without_steps():
    riding = simulate(SITE, wandering(40, 30, 8), 120, replace(PHONES, trolley_phone_share=1))
    assert score(riding).mean < 1.15 * score(riding, radio_only(riding.messages)).mean


@pytest.mark.parametrize("with_imu", [False, True])
def test_a_phones_own_steps_carry_it_on_where_nothing_is_heard_and_count_once(with_imu):
    messages = simulate(SITE, [EAST], 30, PHONES).messages
    heard = [m for m in radio_only(messages) if m.arrival < START + 10]
    imu = [m for m in messages if "/imu/" in m.topic and with_imu]
    steps = counted_steps("phone", range(30), heading=90, length=0.5)
    track = {p.t - START: p for p in positions_in(outputs_of(SITE, merged(heard, steps, steps, imu)))}
    assert (track[28].x - track[12].x, track[28].y - track[12].y) == pytest.approx((16, 0), abs=2.5)
    assert track[28].accuracy > track[12].accuracy


def test_steps_with_no_heading_still_track():
    walk = simulate(SITE, [EAST], 44, PHONES)
    radio = radio_only(walk.messages)
    assert (
        score(walk, merged(radio, counted_steps("phone", range(44), length=0.5))).mean < 1.1 * score(walk, radio).mean
    )


def test_a_phone_that_walks_on_out_of_the_site_is_gone_in_the_end():
    heard = radio_only(simulate(SITE, [EAST], 10, PHONES).messages)
    outputs = outputs_of(SITE, merged(heard, counted_steps("phone", range(400), heading=90)))
    assert [round(event.t - START, -1) for event in events(outputs, "gone")] == [160]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("way", ["stairs", "lift"])
def test_a_shopper_who_changes_floor_is_on_the_right_one_within_ten_seconds_and_stays_there(way, seed):
    site = open_site(40, 30, 10, floors=("1", "2", "3"))
    goal, x = ("2", 28) if way == "stairs" else ("3", 20)
    rows = [
        (0, 3, 4, "1"),
        (25, 20, 14, "1"),
        (35, x, 14, goal),
        (60, 8, 25, goal),
        (90, 8, 25, goal),
        (120, 35, 5, goal),
    ]
    walk = Walk.from_rows("phone", [(START + t, *place) for t, *place in rows])
    positions = positions_in(outputs_of(site, simulate(site, [walk], 120, PHONES, seed).messages))
    assert {p.floor for p in positions if START + 5 < p.t < START + 35} == {"1"}
    assert {p.floor for p in positions if p.t >= START + 45} == {goal}
    assert sum(a.floor != b.floor for a, b in pairwise(positions[5:])) == 1


def test_phones_are_saved_and_restored_exactly_and_are_the_same_in_shards(scene):
    first, second = (Pipeline(SITE, build_radio_model(SITE), shards=3) for _ in range(2))
    cut = len(scene.messages) // 2
    outputs = [output for message in scene.messages[:cut] for output in first.accept(message)]
    second.restore(first.save())
    outputs += [output for message in scene.messages[cut:] for output in second.accept(message)] + second.finish()
    assert set(positions_in(outputs)) == set(positions_in(outputs_of(SITE, scene.messages)))


def test_a_phone_that_stands_is_steadier_for_its_sensors():
    standing = simulate(SITE, [Walk.from_waypoints("phone", [(12, 9), (22, 14)], START, pause_s=60)], 130, PHONES)

    def wander_m(messages):
        track = [(p.x, p.y) for p in positions_in(outputs_of(SITE, messages)) if p.t > START + 80]
        return np.hypot(*np.diff(track, axis=0).T).mean()

    assert wander_m(standing.messages) < 0.15
