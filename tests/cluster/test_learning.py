"""A chain's learner, with a stand-in for the learning itself, and the workers that take up its models."""

import asyncio
import hashlib
import signal
import sys
from dataclasses import replace
from pathlib import Path

import msgspec
import pytest

from aisleway.messages import Position
from aisleway.site.folder import load_site, save_site
from benchmarks.scenes import START
from localizers.radio_model import build_radio_model
from localizers.survey_model import LearningSummary, encode_model, save_model
from streams.cluster.kafka_address import parse_kafka_address
from streams.cluster.layout import open_layout
from streams.cluster.model_loader import ModelLoader
from streams.cluster.model_switch import LEAD_TICKS
from streams.cluster.model_topics import ModelTopics
from streams.cluster.partition import WorkerSetup
from streams.cluster.producer import Producer
from streams.cluster.serialization import serialize
from streams.stages.ingest.stage import IngestStage
from testbed.cluster_servers import InfluxDB
from testbed.servers import skipping_if_missing, wait_until
from tests.cluster.rig import Rig, produce, published
from tests.surveyed_room import SITE, positions_with, scene, survey

pytestmark = pytest.mark.cluster

STAND_IN = (sys.executable, "-c", "from tests.cluster.stand_in_learner import main; main()")
ROOT = Path(__file__).resolve().parents[2]
SHARDS, FIRST = 2, int(START)


def test_a_model_reaches_two_workers_at_one_tick_and_outlasts_killed_learners_until_it_is_taken_back(
    kafka, tmp_path, monkeypatch
):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=":")
    save_site(SITE, tmp_path / "site")
    site, messages = load_site(tmp_path / "site"), scene(devices=6, seconds=110).messages
    learned = msgspec.structs.replace(survey(), learned=LearningSummary(FIRST, 6, 200, 0.75, 1.0, 2.0))
    save_model(learned, tmp_path / "first.model")
    name = hashlib.sha256(encode_model(learned)).hexdigest()[:8]
    ingest = IngestStage(site, SHARDS)
    batches = [batch for message in messages for batch in ingest.accept(message)] + ingest.advance(START + 120)
    switch = FIRST + 41 + LEAD_TICKS
    expected = positions_with(messages, None, {switch: learned, FIRST + 81 + LEAD_TICKS: None}, site)

    def received(kind):
        return [payload for topic, payload in published(kafka, rig.name, SHARDS) if f"/{kind}" in topic]

    def play(first, last):
        """Send these seconds' batches, and wait for their positions."""
        chosen = [batch for batch in batches if FIRST + first <= batch.tick <= FIRST + last]
        produce(kafka, rig.name, SHARDS, [serialize(site.id, SHARDS, batch) for batch in chosen])
        due = {(p.t, p.device) for p in expected if p.t <= FIRST + last}
        wait_until(lambda: due <= {(p["t"], p["device"]) for p in received("position")}, f"tick {last}")

    with (
        skipping_if_missing(),
        InfluxDB(tmp_path / "influx") as influx,
        Rig(tmp_path, "learning", [tmp_path / "site"], kafka.url, SHARDS) as rig,
    ):
        workers = [rig.worker(influx), rig.worker(influx)]
        rig.wait_until_shared(*workers)
        play(-1, 40)
        learner = rig.learner(program=STAND_IN)
        (status,) = wait_until(lambda: [each for each in received("learning") if each["changed"]], "the status")
        assert (status["coverage"], status["error_m"], status["detail"]) == (0.75, 1.0, "6 visitors")
        wait_until(lambda: influx.rows(rig.name, "SELECT * FROM learning WHERE coverage = 0.75"), "the status's point")
        play(41, 70)
        uses = [worker.wait_for(rf"shard (\d) uses the learned model {name} from tick (\d+)") for worker in workers]
        assert sorted(match.groups() for match in uses) == [("0", str(switch)), ("1", str(switch))]

        # One learner is killed while it learns, and the next while it publishes.
        wait_until((tmp_path / "learning.pid").exists, "the second run")
        assert learner.end(signal.SIGKILL) == -signal.SIGKILL
        save_model(msgspec.structs.replace(learned, anchors=learned.anchors[1:]), tmp_path / "second.model")
        assert rig.learner("--once", program=STAND_IN).process.wait(240) == -signal.SIGKILL

        # The worker that takes a partition over must fetch the model in force again.
        assert workers[0].end() == 0
        rig.wait_until_shared(workers[1])
        play(71, 80)
        back = rig.learner("--back")
        assert (back.process.wait(240), "test goes back to its own model" in back.output) == (0, True)
        play(81, 119)
        positions = {Position(**payload) for payload in received("position")}
    assert positions == set(expected)


def test_a_worker_uses_a_sites_own_model_in_place_of_one_that_is_lost_outdated_or_turned_off(kafka, caplog):
    async def surveyed_anchors():
        address = parse_kafka_address(kafka.url)
        layout = await open_layout(address, "loading", 1, with_models=True)
        await (producer := Producer(address, layout)).start()
        sending = asyncio.create_task(producer.run())
        stored = await ModelTopics(address, layout, producer, ["test"]).write_model("test", encode_model(survey()), "b")
        counts, whole = [], stored.reference
        lost = msgspec.structs.replace(whole, first_offset=50, last_offset=51)
        off = replace(SITE, calibration="off")
        for site, reference, basis in ((SITE, whole, "b"), (SITE, lost, "b"), (SITE, whole, "c"), (off, whole, "b")):
            setup = WorkerSetup({"test": site}, lambda _: build_radio_model(SITE), "default")
            loader = ModelLoader(address, layout, setup, {"test": basis})
            loading = asyncio.create_task(loader.run(lambda: None))
            built = loader.load("test", reference, lambda model: model.sources.surveyed.sum())
            counts.append(await asyncio.wait_for(asyncio.wrap_future(built), 60))
            loading.cancel()
        sending.cancel()
        await producer.stop()
        return counts

    assert asyncio.run(surveyed_anchors()) == [len(SITE.anchors), 0, 0, 0]
    for cause in ("is no longer in Kafka", "began from other anchors", "turns calibration off"):
        assert cause in caplog.text


def test_a_learner_leaves_alone_a_site_that_turns_learning_off(kafka, tmp_path):
    save_site(replace(SITE, learning=False), tmp_path / "site")
    with Rig(tmp_path, "not-learning", [tmp_path / "site"], kafka.url, 1) as rig:
        learner = rig.learner("--once")
        assert (learner.process.wait(240), learner.output) == (0, "test: site.yaml turns learning off\n")
