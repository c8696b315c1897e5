"""Sends Sensor Logger's batches to the commands by each route: a recording, MQTT over WebSockets, and HTTP."""

import json
import time

import paho.mqtt.client as mqtt
from click.testing import CliRunner

from aisleway.cli import main
from aisleway.files.recordings import recording_line
from aisleway.messages import Message
from aisleway.site.folder import save_site
from testbed.servers import LOOPBACK, wait_until
from tests.pages import request
from tests.sensor_logger import as_sensor_logger
from tests.streams.live.room import room, scan


def native(device, t):
    return Message(f"aisleway/room/scan/{device}", json.dumps(scan(t)).encode(), t)


def fresh_batch(device):
    return as_sensor_logger([native(device, time.time())], "android")[0].payload


def test_locate_gives_the_same_track_from_batches(tmp_path):
    save_site(room(), tmp_path / "room")
    messages = [native("phone", 1_790_000_000 + second) for second in range(8)]
    tracks = []
    for recorded in (messages, as_sensor_logger(messages, "android")):
        (tmp_path / "walk.jsonl").write_bytes(b"".join(map(recording_line, recorded)))
        tracks.append(CliRunner().invoke(main, ["locate", str(tmp_path / "room"), str(tmp_path / "walk.jsonl")]).stdout)
    assert tracks[0] == tracks[1] != ""


def test_serve_takes_batches_over_websockets_and_http(tmp_path, launch, join):
    save_site(room(), tmp_path / "room")
    serve = launch("serve", tmp_path / "room", "--http-port", 0, "--mqtt-port", 0, "--mqtt-ws-port", 0)
    peer = join(serve.wait_until_ready().broker_url)
    app = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, transport="websockets")
    app.connect(LOOPBACK, int(serve.wait_for(r"WebSockets on port (\d+)")[1]))
    app.loop_start()

    def all_are_tracked():
        app.publish("sensor-logger", fresh_batch("a"))
        app.publish("aisleway/room/sensor-logger", fresh_batch("b"))
        app.publish("aisleway/room/sensor-logger/c", fresh_batch("x"))
        assert request(f"{serve.page_url}sensor-logger", fresh_batch("d"))[0] == 200
        assert request(f"{serve.page_url}sensor-logger/room/e", fresh_batch("x"))[0] == 200
        return {payload["device"] for topic, payload in list(peer.received) if "/position/" in topic} == set("abcde")

    try:
        wait_until(all_are_tracked, "five phones")
    finally:
        app.disconnect()
        app.loop_stop()
    assert request(f"{serve.page_url}sensor-logger", b"hello")[0] == 400
    assert request(f"{serve.page_url}sensor-logger", b'{"deviceId": "d"}')[0] == 400
    assert request(f"{serve.page_url}sensor-logger/room/e", b"{}")[0] == 400
    assert request(f"{serve.page_url}sensor-logger/hall", fresh_batch("d"))[0] == 404
