"""The small scenes hold what their names say."""

import json
from collections import defaultdict

import numpy as np
import pytest

from benchmarks import scenes
from benchmarks.scenes import START, STOP_AFTER_S


def metres_walked(scene, since=START, until=np.inf):
    places = defaultdict(list)
    for row in scene.truth:
        if since <= row.t <= until:
            places[row.device].append((row.x, row.y))
    return np.array([np.hypot(*np.diff(rows, axis=0).T).sum() for rows in places.values()])


def test_standing_tags_stand_and_those_that_walk_first_all_stop_on_time():
    assert metres_walked(scenes.standing_tags(devices=5, seconds=10)).tolist() == [0] * 5
    scene = scenes.walk_then_stand(devices=5, seconds=40)
    assert metres_walked(scene, until=START + STOP_AFTER_S).min() > 10
    assert metres_walked(scene, since=START + STOP_AFTER_S).tolist() == [0] * 5


def test_a_steeper_exponent_makes_the_same_walks_weaker():
    def mean_rssi(exponent):
        messages = scenes.with_exponent(exponent, devices=4, seconds=20).messages
        return np.mean([reading["rssi"] for m in messages for reading in json.loads(m.payload)["readings"]])

    assert mean_rssi(4) < mean_rssi(1.5) - 8


def test_in_the_wifi_hall_phones_send_wifi_scans():
    messages = scenes.wifi_hall(devices=2, seconds=5).messages
    assert {(m.topic[-7:], json.loads(m.payload)["radio"]) for m in messages} == {
        ("phone-0", "wifi"),
        ("phone-1", "wifi"),
    }


@pytest.mark.parametrize("count", [1, 4])
def test_each_of_a_few_gateways_hears_the_tags(count):
    assert len({message.topic for message in scenes.few_gateways(count, seconds=5).messages}) == count


def test_gateways_in_a_line_have_tags_on_both_sides():
    scene = scenes.gateways_in_a_line(seconds=5, standing=True)
    (line_y,) = {anchor.y for anchor in scene.site.anchors}
    assert {row.y > line_y for row in scene.truth} == {True, False}


def test_tags_at_the_edge_of_the_hall_walk_along_its_walls():
    scene = scenes.hall_edge(seconds=20)
    assert {round(min(row.x, row.y, 90 - row.x, 60 - row.y)) for row in scene.truth} == {1}
    assert metres_walked(scene).min() > 15
