"""Checks that a real walk, replayed live through each broker, is tracked as accurately as `locate` tracks it."""

import json
import subprocess
import sys

import pytest

from aisleway.files.recordings import read_recordings, recording_line
from aisleway.net.broker import parse_broker_url
from gateways.time_shift import shift_payload
from testbed.processes import AISLEWAY
from testbed.servers import wait_until


def positions_in(text):
    """Return the positions in a program's output, skipping an unfinished last line and every other kind of line."""
    return [json.loads(line) for line in text.split("\n")[:-1] if line.startswith('{"t"')]


def score(shared, truth, positions, shift_s, folder):
    path = folder / "positions.jsonl"
    path.write_text("".join(json.dumps(p | {"t": p["t"] - shift_s}) + "\n" for p in positions))
    return json.loads(subprocess.check_output([sys.executable, shared / "tools/score.py", path, truth]))


def locate(site, messages, shift_s, folder):
    """Run `locate` on the messages with the live run's times, since the filter's random numbers depend on the time."""
    path = folder / "shifted.jsonl"
    moved = (m._replace(payload=shift_payload(m.payload, shift_s), arrival=m.arrival + shift_s) for m in messages)
    path.write_bytes(b"".join(recording_line(message) for message in moved))
    return positions_in(subprocess.check_output([*AISLEWAY, "locate", site, path], text=True))


def test_a_replayed_walk_scores_within_a_tenth_of_locate(shared, mosquitto, mosquitto_sub, launch, join, tmp_path):
    site = shared / "data/office"
    walk, truth = site / "walks/straight-03.jsonl.gz", site / "walks/straight-03.truth.csv"
    messages = list(read_recordings([walk]))

    def subscribe(url):
        port = parse_broker_url(url).port
        subscriber = launch("-h", "127.0.0.1", "-p", port, "-t", "aisleway/+/position/#", program=[mosquitto_sub])
        peer = join(url)
        wait_until(lambda: peer.publish("aisleway/test/position/hello", {}) or subscriber.output, "mosquitto_sub")
        return subscriber

    def scores(subscriber, replay):
        assert replay.process.wait(120) == 0
        shift_s = int(replay.wait_for(r"shift: (-?\d+) s")[1])
        end = messages[-1].arrival + shift_s
        wait_until(lambda: any(p["t"] > end for p in positions_in(subscriber.output)), "the last position")
        runs = positions_in(subscriber.output), locate(site, messages, shift_s, tmp_path)
        return [score(shared, truth, positions, shift_s, tmp_path) for positions in runs]

    brokers = {"Mosquitto": ("--mqtt", mosquitto.url), "embedded": ("--mqtt-port", 0)}
    serves = [launch("serve", site, "--http-port", 0, *options) for options in brokers.values()]
    urls = [serve.wait_until_ready().broker_url for serve in serves]
    subscribers = [subscribe(url) for url in urls]
    replays = [launch("replay", walk, "--mqtt", url) for url in urls]
    for name, subscriber, replay in zip(brokers, subscribers, replays, strict=True):
        live, offline = scores(subscriber, replay)
        print(f"{name}: live {live['mean']} m, locate {offline['mean']} m")
        assert live["mean"] == pytest.approx(offline["mean"], rel=0.1), name
        assert live["covered"] >= 0.98, name
