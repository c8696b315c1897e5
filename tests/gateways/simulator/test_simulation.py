"""Tests the simulated radio and senders, one effect at a time."""

import itertools
import json
import weakref
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
import shapely

from aisleway.errors import InputError
from aisleway.payloads import decode_scan
from aisleway.site.plan import Feature, Plan
from aisleway.site.records import Anchor, Floor, Site
from gateways.simulator.environment import build_environment
from gateways.simulator.paths import Walk
from gateways.simulator.propagation import metres_inside, walls_crossed
from gateways.simulator.shoppers import shopper_walks
from gateways.simulator.simulation import Simulation, SimulationSettings

START = 1_700_000_000.0
NOISELESS = SimulationSettings(
    level_dbm=-50,
    exponent=2,
    gateway_gain_db=0,
    device_gain_db=0,
    shadowing_db=0,
    fading_db=0,
    jitter_db=0,
    packet_loss=0,
    anchor_height_m=1,
)
EVERYTHING = SimulationSettings(phone_share=0.5, anchor_links=True, phone_links=True, drift=True)


class LinkReading(NamedTuple):
    receiver: str
    emitter: str
    t: float
    rssi: int


def hall(*places, features=()):
    anchors = tuple(Anchor(f"a{i}", x, y, "1") for i, (x, y) in enumerate(places))
    return Site("hall", (Floor("1", Plan(features)), Floor("2", Plan())), anchors)


def standing(device, x, y, seconds=10, floor="1"):
    return Walk.from_waypoints(device, [(x, y)], START, floor=floor, pause_s=seconds)


def messages_of(site, walks, settings, seconds=None, seed=0):
    return [m for second in Simulation(site, walks, settings, seed).run(START, seconds) for m in second.messages]


def readings_of(*arguments, **options):
    return [
        LinkReading(message.topic.rsplit("/", 1)[1], reading["id"], reading["t"], reading["rssi"])
        for message in messages_of(*arguments, **options)
        for reading in json.loads(message.payload)["readings"]
    ]


def link_means(readings):
    links = defaultdict(list)
    for reading in readings:
        links[reading.receiver, reading.emitter].append(reading.rssi)
    return {link: np.mean(rssi) for link, rssi in links.items()}


@pytest.mark.parametrize("phone_share", [0, 1])
def test_without_noise_rssi_is_path_loss_less_what_is_in_the_way(phone_share):
    features = (
        Feature("obstacle", shapely.box(4, -1, 6, 1)),
        Feature("wall", shapely.LineString([(-3, -1), (-3, 0), (-3, 1), (-6, 1), (-6, -1)])),
    )
    walks = [standing("open", 0, 10), standing("shelf", 10, 0), standing("walls", -10, 0), standing("far", 0, 200)]
    walks.append(standing("above", 0, 84**0.5, floor="2"))
    settings = replace(NOISELESS, phone_share=phone_share, obstacle_db_per_m=3, wall_db=5, floor_db=15)
    readings = readings_of(hall((0, 0), features=features), walks, settings)
    assert {r.emitter if phone_share else r.receiver for r in readings} == {"a0"}
    found = {(r.receiver if phone_share else r.emitter, r.rssi) for r in readings}
    assert found == {("open", -70), ("shelf", -76), ("walls", -80), ("above", -85)}


def test_the_kernels_agree_with_shapely_on_what_a_line_passes_through(store):
    shelves = shapely.union_all(store.floors[0].plan.geometries("obstacle"))
    walls = shapely.boundary(shelves)
    plan = Plan((*store.floors[0].plan.features, Feature("wall", walls)))
    environment = build_environment(replace(store, floors=(Floor("1", plan),)), NOISELESS, 0)
    errors = []
    for x, y, dx, dy in np.random.default_rng(0).uniform((-10, -10, -20, -20), (110, 70, 20, 20), (200, 4)):
        line = shapely.LineString([(x, y), (x + dx, y + dy)])
        inside_m = metres_inside(environment.solid, 0, x - environment.left, y - environment.bottom, dx, dy, 1e9)
        errors.append(abs(inside_m - line.intersection(shelves).length))
        assert walls_crossed(environment.walls, 0, x, y, dx, dy) == len(shapely.get_coordinates(line & walls))
    assert np.percentile(errors, 95) < 0.6


@pytest.mark.parametrize("phone_share", [0, 1])
def test_the_store_gives_the_standard_load(store, phone_share):
    settings = SimulationSettings(phone_share=phone_share)
    readings = readings_of(store, shopper_walks(store, 200, START, 0), settings, seconds=12)
    assert sum(START <= r.t < START + 10 for r in readings) / 2000 == pytest.approx(12, abs=1.5)
    assert all(isinstance(r.rssi, int) and settings.sensitivity_dbm <= r.rssi < 0 for r in readings)


def test_messages_are_valid_scans_in_order_of_arrival(store):
    previous = START
    for second in Simulation(store, shopper_walks(store, 20, START, 0), EVERYTHING).run(START, 12):
        for message in second.messages:
            scan, faults = decode_scan(message.payload)
            assert not faults
            assert previous <= message.arrival
            assert second.t <= message.arrival < second.t + 1
            assert all(scan.t - 1.001 <= reading.t <= scan.t < message.arrival for reading in scan.readings)
            assert scan.gateway == ("/anchor-" in message.topic)
            previous = message.arrival
    assert previous > START + 11


def test_each_gateway_sends_every_second_or_half_second_at_its_own_phase():
    site = hall(*[(x, 3) for x in range(12)])
    sent = defaultdict(list)
    for message in messages_of(site, [standing("tag", 0, 0)], replace(NOISELESS, advert_interval_s=0.1)):
        sent[message.topic].append(json.loads(message.payload)["t"])
    intervals = [set(np.diff(times).round(2).tolist()) for times in sent.values()]
    assert {interval for (interval,) in intervals} == {0.5, 1.0}
    assert len({round(times[0] % 0.5, 3) for times in sent.values()}) > 8


def test_a_seed_gives_the_same_messages_and_a_shorter_run_their_beginning(store):
    def run(seconds, seed):
        return messages_of(store, shopper_walks(store, 5, START, 0), EVERYTHING, seconds, seed)

    longer = run(13, seed=1)
    assert run(11, seed=1) == [message for message in longer if message.arrival < START + 11]
    assert run(13, seed=2) != longer


def test_other_devices_change_none_of_a_devices_readings():
    site, walk = hall((0, 0), (9, 9)), Walk.from_waypoints("tag", [(0, 5), (15, 5)], START)
    alone = readings_of(site, [walk], SimulationSettings())
    together = readings_of(site, [standing("other", 3, 3), walk], SimulationSettings())
    assert [r for r in together if r.emitter == "tag"] == alone != together


def test_a_device_is_heard_and_has_truth_only_while_it_exists():
    rows = [
        (START + 12.5, 0, 1, "1"),
        (START + 22.5, 10, 1, "1"),
        (START + 22.5, 3, 3, "2"),
        (START + 24.25, 3, 3, "2"),
    ]
    walks = [Walk.from_rows("tag", rows)]
    truth = [row for second in Simulation(hall((0, 0)), walks).run(START) for row in second.truth]
    assert [(row.t - START, row.x, row.floor) for row in truth] == [
        (12.5, 0, "1"),
        *[(t, t - 12.5, "1") for t in range(13, 23)],
        *[(t, 3, "2") for t in (23, 24, 24.25)],
    ]
    times = [r.t - START for r in readings_of(hall((0, 0)), walks, replace(NOISELESS, advert_interval_s=0.25))]
    assert 12.5 <= min(times) < 12.77
    assert 23.98 < max(times) <= 24.25
    assert len(times) == pytest.approx(47, abs=1)


def test_a_standing_tag_hops_between_three_values_and_a_moving_one_does_not():
    walks = [standing("still", 5, 0, seconds=60), Walk.from_waypoints("moving", [(5, -1), (5, 1)], START, 1 / 30)]
    readings = readings_of(hall((0, 0)), walks, replace(NOISELESS, fading_db=15, sensitivity_dbm=-200))
    assert len({r.rssi for r in readings if r.emitter == "still"}) == 3
    assert len({r.rssi for r in readings if r.emitter == "moving"}) > 12


def test_devices_differ_in_gain_and_packets_are_lost():
    walks = [standing(f"tag-{i}", 10, 0) for i in range(400)]
    readings = readings_of(hall((0, 0)), walks, replace(NOISELESS, device_gain_db=4, packet_loss=0.25))
    assert np.std(list(link_means(readings).values())) == pytest.approx(4, rel=0.12)
    assert len(readings) == pytest.approx(3000, rel=0.04)


def test_the_two_directions_of_a_link_between_gateways_differ_by_their_gains_alone():
    site = hall(*itertools.product((0, 4, 8), repeat=2))
    settings = replace(NOISELESS, anchor_links=True, gateway_gain_db=4, shadowing_db=3, sensitivity_dbm=-200)
    readings = readings_of(site, [], settings, seconds=52)
    assert len(readings) / (9 * 8) == pytest.approx(10.3, abs=0.4)
    receive, emit = Simulation(site, [], settings).radio.anchor_gains_db(START)
    means = link_means(readings)
    assert np.std(receive - emit) > 2
    for i, j in itertools.combinations(range(9), 2):
        expected = receive[i] + emit[j] - receive[j] - emit[i]
        assert means[f"a{i}", f"a{j}"] - means[f"a{j}", f"a{i}"] == pytest.approx(expected, abs=1)


def test_phones_hear_nearby_phones_by_the_id_that_they_advertise():
    walks = [standing("near", 0, 0), standing("nearby", 10, 0), standing("far", 40, 0)]
    settings = replace(NOISELESS, phone_share=1, phone_links=True)
    ids = {m.topic.rsplit("/", 1)[1]: json.loads(m.payload)["advertises"] for m in messages_of(hall(), walks, settings)}
    assert link_means(readings_of(hall(), walks, settings)) == {
        ("near", ids["nearby"]): -70,
        ("nearby", ids["near"]): -70,
    }
    assert not readings_of(hall(), walks, replace(settings, phone_links=False))


def test_drift_slowly_moves_the_level_the_exponent_and_each_gain():
    site, walks = hall((1, 0), (0, 1), (100, 0)), [standing("tag", 0, 0, seconds=300)]
    settings = replace(NOISELESS, drift=True, drift_period_s=300, sensitivity_dbm=-200)

    def series(**changes):
        readings = readings_of(site, walks, replace(settings, **changes))
        return np.array([[r.rssi for r in readings if r.receiver == f"a{i}"][:299] for i in range(3)])

    assert np.ptp(series(drift=False), axis=1).tolist() == [0, 0, 0]
    assert np.ptp(series(drift_gain_db=0, drift_exponent=0), axis=1).tolist() == [8, 8, 8]
    assert np.ptp(series(drift_gain_db=0, drift_level_db=0), axis=1).tolist() == [0, 0, 12]
    gains = series(drift_exponent=0, drift_level_db=0)
    assert np.ptp(gains, axis=1).tolist() == [6, 6, 6]
    assert np.ptp(gains[0] - gains[1]) > 1
    assert np.abs(np.diff(gains)).max() == 1


def test_only_the_walks_of_the_present_are_kept():
    alive = weakref.WeakSet()

    def walks():
        for i in itertools.count():
            alive.add(walk := Walk.from_waypoints(f"tag-{i}", [(1, 1)], START + i, pause_s=2))
            yield walk

    assert 0 < max(len(alive) for _ in Simulation(hall((0, 0)), walks()).run(START, 200)) < 30


def test_walks_out_of_order_or_on_an_unknown_floor_are_named():
    late = Walk.from_waypoints("late", [(0, 0)], START + 1)
    with pytest.raises(InputError, match="walk of early starts before"):
        readings_of(hall(), iter([late, standing("early", 0, 0)]), NOISELESS)
    with pytest.raises(InputError, match="walk of tag is on floor 'roof'"):
        readings_of(hall(), [standing("tag", 0, 0, floor="roof")], NOISELESS)


@pytest.mark.parametrize(
    ("name", "value"),
    [("phone_share", 2), ("advert_interval_s", 0), ("wall_db", -1), ("level_dbm", np.nan), ("drift", 9)],
)
def test_an_impossible_setting_is_named(name, value):
    with pytest.raises(InputError, match=name):
        SimulationSettings(**{name: value})
