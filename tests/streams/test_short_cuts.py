"""Tests that the fast paths, which exist only for speed, change no result."""

import json
import random
from types import SimpleNamespace

import msgspec
import pytest

from aisleway.files import recording_lines, recordings
from aisleway.files.packing import pack_versioned
from aisleway.messages import Message
from benchmarks.scenes import START, outputs_of, positions_in, simulate, wandering
from localizers.particles import tracker
from localizers.radio_model import build_radio_model
from streams.live import runner
from streams.mqtt.inbox import Inbox, Watermark
from streams.pipeline import Pipeline
from streams.stages.ingest import rate_limit
from streams.stages.ingest.stage import IngestStage
from tests.scans import GATEWAY, SITE, scan

OTHER = SITE.anchors[1].id
_ODD = [
    {"advertises": "one"},
    {"advertises": GATEWAY},
    {"batteries": [{"id": "tag", "volts": 2.0}]},
    {"readings": []},
    {"readings": [{"id": "tag", "rssi": "loud"}, {"id": "tag", "rssi": -60}]},
    {"waited": 3},
    {"t": START * 1000},
    {"t": None},
]
STEPS = (
    ["scan"] * 40 + ["retained", "will", "advance", "backlog", "flush", "restart"],
    [GATEWAY] * 4 + [GATEWAY.upper(), OTHER, "phone"],
    [0.0, 0.05, 0.25] * 10 + [1.0, -0.5, -4.0, 7.0, 1000.0],
    [0, 0, 0, 0.5, -3, 3],
    [{}] * 12 + _ODD,
)
"""The choices for a random step: what happens, the sender, the wait before it, the error of the sender's clock, and
what is unusual in its scan."""


def drawn(columns, count, seed):
    choose = random.Random(seed).choice
    return [tuple(map(choose, columns)) for _ in range(count)]


def ingested(steps, accept):
    ingest, now, batches = IngestStage(SITE), 0.0, []
    for kind, sender, wait_s, clock_s, odd in steps:
        now += wait_s
        payload = {"t": START + now + clock_s, "readings": [{"id": "tag", "rssi": -70}]} | odd
        message = scan(sender, now)._replace(payload=json.dumps(payload).encode(), retained=kind == "retained")
        if kind == "will":
            message = Message(f"aisleway/test/status/{sender}", b'{"online": false}', START + now)
        elif kind == "advance":
            batches += ingest.advance(START + now)
        elif kind == "backlog":
            ingest.expect_backlog(START + now)
        elif kind in ("flush", "restart"):
            batches += ingest.flush()
        if kind == "restart":
            ingest.restore(ingest.save())
        batches += [*accept(ingest, message), ingest.arrival]
    return pack_versioned("batches", 1, batches + ingest.flush()), ingest.save(), list(ingest.problems)


@pytest.mark.parametrize("window_bytes", [rate_limit._WINDOW_BYTES, 10_000])
def test_a_scan_leaves_ingest_the_same_by_the_fast_path_as_by_the_general_one(monkeypatch, window_bytes):
    monkeypatch.setattr(rate_limit, "_WINDOW_BYTES", window_bytes)
    monkeypatch.setattr(rate_limit, "BYTES_PER_S", window_bytes / rate_limit.WINDOW_S)
    for seed in range(10):
        steps = drawn(STEPS, 300, seed)
        assert ingested(steps, IngestStage.accept) == ingested(steps, IngestStage._accept_any)


def test_a_gateway_takes_the_general_path_only_for_its_first_scan_or_to_open_a_tick(monkeypatch):
    ingest, general_path = IngestStage(SITE), []
    accept_any = ingest._accept_any
    monkeypatch.setattr(ingest, "_accept_any", lambda message: general_path.append(message) or accept_any(message))
    for second in range(3):
        for anchor in SITE.anchors:
            ingest.accept(scan(anchor.id, second, {"id": "tag"}))
    assert len(general_path) == len(SITE.anchors) + 2


LINES = (
    [0.0] * 10 + [0.5] * 10 + [-1.0, 6.0, -6.0, 100.0, -100.0],
    [{}] * 30 + [{"tst": None}, {"tst": 1e15}, {"retain": 1}, {"payload": "é"}, {"topic": 1}],
)


@pytest.mark.parametrize("block_bytes", [100, 300, 1000])
def test_a_recording_reads_the_same_in_runs_as_line_by_line(tmp_path, caplog, monkeypatch, block_bytes):
    def read(seed):
        path, t, sound = tmp_path / "walk.jsonl", START, {"topic": "a", "payload": {"t": START}}
        lines = [sound | {"tst": (t := t + wait_s)} | odd for wait_s, odd in drawn(LINES, 40, seed)]
        path.write_bytes(msgspec.json.Encoder().encode_lines(lines))
        caplog.clear()
        return list(recordings.read_recordings([path])), sorted(caplog.messages)

    monkeypatch.setattr(recording_lines, "_BLOCK_BYTES", block_bytes)
    in_runs = [read(seed) for seed in range(100)]
    monkeypatch.setattr(recordings, "_decode_tidy", lambda _: None)
    assert [read(seed) for seed in range(100)] == in_runs


def test_the_tracker_gives_the_same_on_four_threads_as_on_one(monkeypatch):
    messages = simulate(SITE, wandering(20, 20, 150), 15).messages
    monkeypatch.setattr(tracker, "_THREADS", 1)
    alone = outputs_of(SITE, messages)
    monkeypatch.setattr(tracker, "_THREADS", 4)
    monkeypatch.setattr(tracker, "_MIN_DEVICES_PER_THREAD", 10)
    assert len(alone) > 1500
    assert outputs_of(SITE, messages) == alone


def test_serve_classifies_a_crowd_early_once_a_tick_and_its_positions_stay_the_same(monkeypatch):
    monkeypatch.setattr(runner, "_CROWD", 10)
    messages = simulate(SITE, wandering(20, 20, 20), 10).messages
    marks = [Watermark(START + eighth / 8 + 0.001) for eighth in range(8 * 10)]
    arrivals = sorted([*messages, *marks], key=lambda each: each.t if isinstance(each, Watermark) else each.arrival)
    pipeline, outputs, classified_ticks = Pipeline(SITE, build_radio_model(SITE)), [], []
    classify_pending = pipeline.classify_pending
    monkeypatch.setattr(
        pipeline, "classify_pending", lambda: classified_ticks.append(pipeline.tick - START) or classify_pending()
    )
    sink = SimpleNamespace(add=lambda _, more: outputs.extend(more))
    runner.Runner({SITE.id: pipeline}, Inbox(), [sink], None).process(arrivals)
    assert classified_ticks[-5:] == [5, 6, 7, 8, 9]
    assert positions_in(outputs + pipeline.finish()) == positions_in(outputs_of(SITE, messages))
