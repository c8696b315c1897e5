"""Plays all office walks at once through Mosquitto, a bridge, Kafka with TLS and a login, and two workers."""

import heapq
import math
import threading
import time
from types import SimpleNamespace

from aisleway.files.recordings import read_recordings
from aisleway.net.broker import parse_broker_url
from gateways.publisher import publishing
from gateways.time_shift import shift_payload
from testbed.processes import connected_peer
from testbed.servers import LOOPBACK, wait_until
from tests.cluster.rig import Rig

LOGIN = ("aisleway", "only-for-this-test")


def play_office(stack, shared, folder, kafka, mosquitto, influx):
    site = shared / "data/office"
    address = f"kafkas://{LOGIN[0]}@{LOOPBACK}:{kafka.secure_port}"
    environment = {"AISLEWAY_KAFKA_PASSWORD": LOGIN[1], "AISLEWAY_KAFKA_CA": str(kafka.certificate)}
    rig = stack.enter_context(Rig(folder, "office", [site], address, environment=environment))
    recording = folder / "arrivals.jsonl"
    bridge = rig.bridge(mosquitto, "--shards", 4, "--record", recording)
    workers = [rig.worker(influx), rig.worker(influx)]
    peer = stack.enter_context(connected_peer(mosquitto.url))
    rig.wait_until_shared(*workers)
    assert bridge.url

    walks, shifts = [], {}
    for path in sorted(site.glob("walks/*.jsonl.gz")):
        walk = list(read_recordings([path]))
        shift = shifts[path] = math.ceil(time.time() + 2 - walk[0].arrival)
        walks.append([(m.arrival + shift, m.topic, shift_payload(m.payload, shift)) for m in walk])
    stop = threading.Event()
    stack.callback(stop.set)
    with publishing(parse_broker_url(mosquitto.url), stop) as publisher:
        for message in heapq.merge(*walks):
            publisher.publish_at(*message)
    end = time.time() + 7
    wait_until(lambda: influx.rows("office", f"SELECT * FROM health WHERE time > {end:.0f}s"), "the last tick")
    return SimpleNamespace(
        site=site, shifts=shifts, recording=recording, peer=peer, influx=influx, bridge=bridge, workers=workers
    )
