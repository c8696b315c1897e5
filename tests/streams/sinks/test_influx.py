"""Tests of the InfluxDB sink against real servers."""

import json
import time
from dataclasses import replace

import pytest

from aisleway.messages import Event, Position, RangingLine, RangingModel
from aisleway.site.folder import save_site
from streams.sinks.influx import InfluxSink
from streams.sinks.influx_address import parse_influx_url
from testbed.cluster_servers import InfluxDB, VictoriaMetrics, fetch
from testbed.servers import skipping_if_missing, wait_until
from tests.cluster.rig import read_metric
from tests.streams.live.room import room, scan

pytestmark = pytest.mark.cluster

NOW = float(int(time.time()))


@pytest.fixture(scope="module")
def influx(tmp_path_factory):
    with skipping_if_missing(), InfluxDB(tmp_path_factory.mktemp("influx")) as server:
        yield server


def positions(count, device="tag"):
    return [Position(NOW - n, device, "1", n / 4, 2, 3) for n in range(count)]


def write(url, folder, outputs, site="shop", keep_days=None):
    sink = InfluxSink(parse_influx_url(url), folder, keep_days)
    with sink.running():
        sink.add(site, outputs)
        sink.flush()
        wait_until(lambda: not sink.spool.size, "the points to be sent")
    return sink


def count(influx, database):
    return sum(row["count"] for row in influx.rows(database, "SELECT count(x) FROM position"))


class Meeting(Event, frozen=True, omit_defaults=True):
    other: str | None = None
    distance: float | None = None


def test_every_kind_of_output_is_stored_once_however_often_it_is_written(influx, tmp_path):
    line = RangingLine(-0.05, -3)
    meetings = [Meeting(f"meeting/a/{other}", NOW, "meeting", "a", other=other, distance=2) for other in "bc"]
    outputs = [Position(NOW, "a", "1", 1, 2.5, 3, "Dairy"), *meetings, RangingModel(NOW, line, {"gw": line})]
    for _ in range(2):
        write(f"{influx.url}/kinds", tmp_path, outputs)
    assert influx.rows("kinds", "SELECT * FROM position") == [
        {"t": NOW, "site": "shop", "device": "a", "floor": "1", "x": 1, "y": 2.5, "accuracy": 3, "zone": "Dairy"}
    ]
    events = influx.rows("kinds", "SELECT * FROM event WHERE kind = 'meeting' AND device = 'a'")
    assert sorted((row["t"], row["other"], row["distance"]) for row in events) == [(NOW, "b", 2), (NOW, "c", 2)]
    models = {row["scope"]: (row["anchor"], row["alpha"]) for row in influx.rows("kinds", "SELECT * FROM model")}
    assert models == {"global": (None, -0.05), "anchor": ("gw", -0.05)}


def test_names_stay_text(influx, tmp_path):
    names = ['a b,c=d "e"', "ends in \\", "two\nlines x=1 1", "#hash", "çay \u2028 茶", "\\,\\ "]
    write(f"{influx.url}/names", tmp_path, [Position(NOW, name, "1", 1, 2, 3, name) for name in names], "my shop")
    assert {(row["site"], row["device"], row["zone"]) for row in influx.rows("names", "SELECT * FROM position")} == {
        ("my shop", name.replace("\\", "%5C").replace("\n", "%0A"), name.replace("\n", " ")) for name in names
    }


def test_a_new_database_gets_a_retention_period_and_an_old_one_only_a_warning(influx, tmp_path, caplog):
    influx.rows("old", "CREATE DATABASE old")
    for name in ("new", "old"):
        write(f"{influx.url}/{name}", tmp_path, positions(1), keep_days={"shop": 7, "kiosk": 2})
    durations = [[row["duration"] for row in influx.rows(name, "SHOW RETENTION POLICIES")] for name in ("new", "old")]
    assert durations == [["168h0m0s"], ["0s"]]
    assert [message.split()[0] for message in caplog.messages] == [f"{influx.url}/old"]


def test_a_rejected_point_is_quarantined_and_blocks_nothing(influx, tmp_path):
    outputs = positions(6000)
    outputs[77] = Position(NOW - 400 * 86400, "too-old", "1", 1, 2, 3)
    outputs[5500] = Position(NOW, "no-number", "1", float("nan"), 2, 3)
    sink = write(f"{influx.url}/rejects", tmp_path, outputs)
    assert (sink.written, sink.rejected, count(influx, "rejects")) == (5998, 2, 5998)
    quarantined = [line.split(",")[1] for line in sink.spool.rejected_path.read_text().splitlines() if line[0] != "#"]
    assert quarantined == ["device=too-old", "device=no-number"]


def test_points_wait_on_disk_up_to_the_stated_size_and_outlast_the_process(influx, tmp_path):
    address = parse_influx_url(f"{influx.url}/waits?spool_mb=1")
    influx.stop()
    try:
        sink = InfluxSink(address, tmp_path)
        with sink.running():
            for number in range(6):
                sink.add("shop", positions(5000, f"tag-{number}"))
        assert 0 < sum(path.stat().st_size for path in tmp_path.rglob("*.lp")) <= 1 << 20
    finally:
        influx.start()
    write(f"{influx.url}/waits", tmp_path, [])
    assert 0 < sink.dropped == 30_000 - count(influx, "waits")
    assert len(influx.rows("waits", "SELECT * FROM position WHERE device = 'tag-5'")) == 5000


@pytest.mark.server
def test_a_wrong_password_loses_nothing_and_is_not_logged(tmp_path, caplog):
    with skipping_if_missing(), InfluxDB(tmp_path / "influx", wants_login=True) as server:
        server.rows("", "CREATE USER writer WITH PASSWORD 'right' WITH ALL PRIVILEGES")
        address = parse_influx_url(server.url.replace("//", "//writer:right@"))
        sink = InfluxSink(replace(address, secret="mistyped"), tmp_path)
        with sink.running():
            sink.add("shop", positions(3))
            wait_until(lambda: "points wait on disk: 401" in caplog.text, "the refusal")
        assert "mistyped" not in caplog.text
        assert write(server.url.replace("//", "//writer:right@"), tmp_path, []).written == 3


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.server
def test_the_write_endpoint_of_later_versions_takes_the_same_points(tmp_path, version):
    with skipping_if_missing(), VictoriaMetrics(tmp_path / "server") as server:
        write(f"{server.url}/shop?version={version}", tmp_path, positions(3))

        def exported():
            fetch(f"{server.url}/internal/force_flush")
            return fetch(f"{server.url}/api/v1/export?match=position_x")

        series = json.loads(wait_until(exported, "the points"))
        assert 'vm_http_requests_total{path="/influx/write", protocol="influx"} 1' in fetch(f"{server.url}/metrics")
    assert (series["metric"]["device"], series["values"]) == ("tag", [0.5, 0.25, 0])
    assert series["timestamps"][-1] == NOW * 1000


def test_serve_writes_its_positions_and_health_and_shows_them_in_its_metrics(influx, launch, join, tmp_path):
    save_site(room(), tmp_path / "room")
    ports = ("--http-port", 0, "--mqtt-port", 0)
    serve = launch("serve", tmp_path / "room", *ports, "--data", tmp_path / "data", "--influx", f"{influx.url}/served")
    peer = join(serve.wait_until_ready().broker_url)
    peer.publish("aisleway/room/scan/phone", scan(time.time()))
    peer.publish("aisleway/room/scan/phone", b"{")
    wait_until(lambda: len(peer.payloads("aisleway/room/position/phone")) == 6, "the positions")
    wait_until(lambda: influx.rows("served", "SELECT * FROM health WHERE applied = 4 AND devices = 1"), "the health")
    assert read_metric(serve.page_url, "inputs_total", "unit", "fate", "cause") == {
        ("reading", "applied", "track"): 4,
        ("message", "applied", "accepted"): 1,
        ("message", "rejected", "malformed"): 1,
    }
    assert read_metric(serve.page_url, "devices", "site") == {"room": 1}
    assert read_metric(serve.page_url, "latency_seconds_count") > 0
    assert read_metric(serve.page_url, "lag_seconds") > 0
    assert serve.end() == 0
    stored = influx.rows("served", "SELECT x, y FROM position")
    assert stored == [{name: p[name] for name in "xyt"} for p in peer.payloads("aisleway/room/position/phone")]


def test_the_fleets_health_can_be_queried(influx, tmp_path):
    vitals = Event("v", NOW, "vitals", anchor="door", figures={"online": 1.0, "clock_offset_s": 240.0})
    write(f"{influx.url}/fleet", tmp_path, [vitals, Event("b", NOW, "battery_low", device="tag", value=2.2)])
    (row,) = influx.rows("fleet", "SELECT * FROM vitals")
    assert (row["anchor"], row["online"], row["clock_offset_s"]) == ("door", 1, 240)
    assert influx.rows("fleet", "SELECT value FROM event WHERE kind = 'battery_low'")[0]["value"] == 2.2
