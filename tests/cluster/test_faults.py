"""Runs one simulated load on two stores, and injects each fault in turn."""

import heapq
import json
import math
import signal
import threading
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import pytest

from aisleway.messages import Position
from aisleway.net.broker import parse_broker_url
from aisleway.site.folder import load_site, save_site
from benchmarks.scenes import outputs_of, positions_in
from gateways.publisher import publishing
from gateways.simulator.shoppers import shopper_walks
from gateways.simulator.simulation import Simulation, SimulationSettings
from gateways.simulator.store import wholesale_store
from localizers.scoring import measure_errors
from streams.stages.tally import OUTCOMES
from testbed.cluster_servers import InfluxDB, Kafka
from testbed.processes import connected_peer, health
from testbed.servers import Mosquitto, skipping_if_missing, wait_until
from tests.cluster.rig import Rig, in_background

pytestmark = [pytest.mark.cluster, pytest.mark.timeout(600)]

SITES = ("north", "south")
SHOPPERS = 40
FAULTS = ("worker killed", "worker joins", "worker leaves", "influx down", "bridge killed", "kafka", "mosquitto")
OUTAGE_S = 7
"""The length of an outage. It exceeds the time that a reading stays fresh, so a wrong arrival time makes it late."""


class Load:
    """Publishes simulated messages until `stop` is set, and keeps what it sent."""

    def __init__(self, sites, mosquitto):
        self.stop, self.start = threading.Event(), math.ceil(time.time()) + 1
        self.messages, self.truth = {site.id: [] for site in sites}, {site.id: [] for site in sites}
        self.done = in_background(lambda: self._publish(sites, mosquitto))

    def _publish(self, sites, mosquitto):
        settings = SimulationSettings(phone_share=0.25)
        runs = [
            Simulation(site, shopper_walks(site, SHOPPERS, self.start, seed), settings, seed).run(self.start, 600)
            for seed, site in enumerate(sites)
        ]
        with publishing(parse_broker_url(mosquitto.url), threading.Event()) as publisher:
            for seconds in zip(*runs, strict=True):
                for message in heapq.merge(*(second.messages for second in seconds), key=lambda m: m.arrival):
                    publisher.publish_at(message.arrival, message.topic, message.payload)
                for site, second in zip(sites, seconds, strict=True):
                    self.messages[site.id] += second.messages
                    self.truth[site.id] += second.truth
                if self.stop.is_set():
                    break

    def readings(self, site):
        return sum(len(json.loads(message.payload)["readings"]) for message in self.messages[site])


def wait_for_time(t):
    wait_until(lambda: time.time() >= t, "the time to pass")


def inject_faults(rig, kafka, mosquitto, influx, sites, stack):
    bridges = [rig.bridge(mosquitto, sites=[rig.folder / site]) for site in SITES]
    first, second = (rig.worker(influx, "--checkpoint-every", 10) for _ in range(2))
    peer = stack.enter_context(connected_peer(mosquitto.url, "watcher"))
    rig.wait_until_shared(first, second)
    assert all(bridge.url for bridge in bridges)
    load, windows = Load(sites, mosquitto), {}
    stack.callback(load.stop.set)

    def flows_after(t):
        """Wait until both stores have published most of their positions for a tick after `t`."""

        def is_flowing():
            recent = [(topic.split("/")[1], p["t"]) for topic, p in peer.received[-8 * SHOPPERS :] if "x" in p]
            return {site for (site, tick), n in Counter(recent).items() if tick > t and n > 0.8 * SHOPPERS} == set(
                SITES
            )

        wait_until(is_flowing, "positions to flow", 90)

    @contextmanager
    def fault(name):
        began = time.time()
        yield
        flows_after(time.time())
        windows[name] = (began, time.time())
        print(f"{name}: from {began - load.start:.1f} s to {time.time() - load.start:.1f} s")

    wait_until(lambda: second.metric("checkpoints_total"), "a checkpoint")
    flows_after(load.start + 10)
    with fault("influx down"):
        influx.stop()
        back_at = time.time() + 30
        # It dies with points in its spool that a checkpoint has passed, so nobody will make them again.
        checkpoints = second.metric("checkpoints_total")
        wait_until(lambda: second.metric("influx_spool_bytes"), "points to wait")
        wait_until(lambda: second.metric("checkpoints_total") > checkpoints, "a checkpoint")
        flows_after(time.time() + 1)
        with fault("worker killed"):
            second.kill()
        with fault("worker joins"):
            third = rig.worker(influx, "--checkpoint-every", 10)
            rig.wait_until_shared(first, third)
        wait_for_time(back_at)
        influx.start()
    with fault("worker leaves"):
        assert first.end() == 0
    with fault("bridge killed"):
        for bridge in bridges:
            bridge.kill()
        wait_for_time(time.time() + OUTAGE_S - 1)
        bridge = rig.bridge(mosquitto)  # One takes over the sites of both.
        assert bridge.url
    with fault("kafka"):
        began = time.time()
        kafka.stop()
        wait_until(lambda: health(bridge.url) == health(third.url) == (503, "no_kafka"), "the loss to show")
        wait_for_time(began + OUTAGE_S)
        kafka.start()
    flows_after(time.time() + 5)
    with fault("mosquitto"):
        mosquitto.stop()
        wait_until(lambda: health(bridge.url) == (503, "no_broker"), "the loss to show")
        wait_for_time(time.time() + 2)
        mosquitto.start()
    load.stop.set()
    load.done.result(120)
    last = f"SELECT * FROM health WHERE time > {time.time() + 6:.0f}s"
    wait_until(lambda: {row["site"] for row in influx.rows(rig.name, last)} == set(SITES), "the last tick")
    skipped = third.metric("dropped_total")
    assert [member.end(signal.SIGINT) for member in (bridge, third)] == [0, 0]
    return SimpleNamespace(load=load, windows=windows, received=peer.received, skipped=skipped)


@pytest.fixture(scope="module")
def run(kafka, tmp_path_factory):
    """The results of one run. It restarts Kafka, so it has its own; the shared one ensures the jars and kernels."""
    folder = tmp_path_factory.mktemp("faults")
    for site in SITES:
        save_site(wholesale_store(site, aisles=8, depth_m=35), folder / site)
    sites = [load_site(folder / site) for site in SITES]
    with skipping_if_missing(), ExitStack() as stack:
        servers = [stack.enter_context(kind(folder / kind.__name__)) for kind in (Kafka, Mosquitto, InfluxDB)]
        rig = stack.enter_context(Rig(folder, "chain", [folder / site for site in SITES], servers[0].url))
        run = inject_faults(rig, *servers, sites, stack)
        rows = {
            (kind, site): servers[2].rows("chain", f"SELECT * FROM {kind} WHERE site = '{site}'")
            for kind in ("position", "health")
            for site in SITES
        }
    fields = Position.__struct_fields__
    run.stored = {site: [Position(*map(row.get, fields)) for row in rows["position", site]] for site in SITES}
    run.health = {site: rows["health", site] for site in SITES}
    run.faultless = {site.id: positions_in(outputs_of(site, run.load.messages[site.id])) for site in sites}
    return run


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_loses_no_position_doubles_none_and_costs_under_a_tenth_in_error(run, fault):
    began, ended = run.windows[fault]
    errors = {"stored": [], "faultless": []}
    for site in SITES:
        stored, faultless = (
            Counter((p.device, p.t) for p in positions[site] if began - 2 <= p.t <= ended + 2)
            for positions in (run.stored, run.faultless)
        )
        # With no fault too, a reading that arrives a moment later can move a track's last second, and its first few:
        # a tag is tracked once it has been heard in two ticks, and two adverts may then share one.
        whole = {(p.device, p.t) for p in run.faultless[site]}
        inner = {(device, t) for device, t in faultless if {(device, t - 4), (device, t + 2)} <= whole}
        assert len(inner) > 4 * SHOPPERS
        assert inner - stored.keys() == set()
        assert set(stored.values()) == {1}
        for name, metres in errors.items():
            measured = measure_errors(getattr(run, name)[site], run.load.truth[site])
            metres += measured.metres[(began - 2 <= measured.t) & (measured.t <= ended + 5)].tolist()
    error, faultless_error = (sum(metres) / len(metres) for metres in errors.values())
    print(f"{fault}: {error:.2f} m, and {faultless_error:.2f} m without it")
    assert error <= 1.1 * faultless_error


@pytest.mark.parametrize("site", SITES)
def test_every_reading_is_accounted_for(run, site):
    """The simulator repeats no reading, so each duplicate is one that MQTT delivered again."""
    tally = run.health[site][-1]
    print({outcome: tally[outcome] for outcome in OUTCOMES})
    assert sum(tally[outcome] for outcome in OUTCOMES) - tally["duplicate"] == run.load.readings(site)
    assert tally["duplicate"] < 0.03 * tally["applied"]
    assert run.skipped == 0


@pytest.mark.parametrize("site", SITES)
def test_no_fault_of_a_worker_the_bridge_or_kafka_makes_a_reading_late(run, site):
    before_mosquitto = [row for row in run.health[site] if row["t"] <= run.windows["mosquitto"][0]][-1]
    assert before_mosquitto["t"] > run.windows["kafka"][1] - 2
    assert before_mosquitto["late"] == 0


def test_positions_flow_again_within_15_s_of_a_workers_death(run):
    began, ended = run.windows["worker killed"]
    assert ended - began < 15


def test_mqtt_has_every_position_too_and_a_replay_gave_the_same_values(run):
    published = {(topic.split("/")[1], Position(**payload)) for topic, payload in run.received if "x" in payload}
    assert published == {(site, position) for site in SITES for position in run.stored[site]}
