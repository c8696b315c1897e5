"""With no fault, the cluster gives the same outputs as `locate`."""

import json
import subprocess
from types import SimpleNamespace

import pytest

from testbed.processes import AISLEWAY
from testbed.servers import wait_until

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def run(office_future):
    return office_future.result(280)


@pytest.fixture(scope="module")
def located(run, tmp_path_factory):
    events = tmp_path_factory.mktemp("located") / "events.jsonl"
    printed = subprocess.check_output([*AISLEWAY, "locate", run.site, run.recording, "--events", events], text=True)
    positions = in_order(map(json.loads, printed.splitlines()))
    assert len({position["device"] for position in positions}) == len(run.shifts)
    assert len(positions) > 400
    return SimpleNamespace(positions=positions, events=[json.loads(line) for line in events.read_text().splitlines()])


def in_order(positions):
    return sorted(positions, key=lambda position: (position["t"], position["device"]))


def test_the_positions_on_mqtt_are_those_of_locate_on_the_same_arrivals(run, located):
    def received():
        return [payload for topic, payload in list(run.peer.received) if "/position/" in topic]

    wait_until(lambda: len(received()) >= len(located.positions), "the last position", 30)
    assert in_order(received()) == located.positions


def test_so_are_those_in_influxdb(run, located):
    def stored():
        rows = run.influx.rows("office", "SELECT * FROM position WHERE site = 'office'")
        return [{name: value for name, value in row.items() if name != "site" and value is not None} for row in rows]

    wait_until(lambda: len(stored()) >= len(located.positions), "the last position", 30)
    assert in_order(stored()) == located.positions


def test_events_reach_both(run, located):
    last = located.positions[-1]["t"]
    expected = {event["id"] for event in located.events if "id" in event and event["t"] < last}
    assert len(expected) >= 4
    assert {
        payload["id"] for topic, payload in run.peer.received if "/event/" in topic and payload["t"] < last
    } == expected
    assert {row["id"] for row in run.influx.rows("office", "SELECT * FROM event") if row["t"] < last} == expected


def test_both_workers_tracked_and_the_metrics_agree_with_the_recording(run, located):
    lines = [json.loads(line) for line in run.recording.read_text().splitlines()]
    assert run.bridge.metric("mqtt_messages_total", "site") == {"office": len(lines)}
    assert run.bridge.metric("outputs_total") >= len(located.positions)
    assert run.bridge.metric("latency_seconds_count") > 100
    assert all(worker.metric("outputs_total") > 40 for worker in run.workers)
    assert all(worker.metric("checkpoints_total") > 0 for worker in run.workers)
    counted = sum(worker.metric("inputs_total", "unit")["reading"] for worker in run.workers)
    assert counted == sum(len(line["payload"]["readings"]) for line in lines)
