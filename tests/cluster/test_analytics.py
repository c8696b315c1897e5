"""A worker's visits and totals are those of `locate`, and of `serve`."""

import json
import subprocess

import msgspec
import pytest

from aisleway.files.recordings import read_recordings
from aisleway.site.folder import load_site
from localizers.radio_model import load_radio_model
from streams.cluster.serialization import serialize
from streams.live.runner import Runner
from streams.mqtt.inbox import Inbox, Watermark
from streams.pipeline import Pipeline
from streams.stages.ingest.stage import IDLE_TICKS, IngestStage
from testbed.cluster_servers import InfluxDB
from testbed.processes import AISLEWAY
from testbed.servers import skipping_if_missing, wait_until
from tests.cluster.rig import Rig, produce

pytestmark = pytest.mark.cluster

SHARDS = 3


class JsonSink(list):
    def add(self, site, outputs):
        self.extend(json.loads(msgspec.json.encode(outputs)))


def of_kinds(outputs, *kinds):
    return [output for output in outputs if output.get("kind") in kinds]


def test_all_three_drivers_give_the_same_visits_and_totals(kafka, tmp_path):
    folder, events = tmp_path / "site", tmp_path / "events.jsonl"
    size = ("--shoppers", "12", "--minutes", "2", "--aisles", "4", "--depth", "30")
    subprocess.run([*AISLEWAY, "simulate", "--out", folder, *size], check=True)
    site, messages = load_site(folder), list(read_recordings([folder / "shoppers.jsonl.gz"]))
    end = messages[-1].arrival + IDLE_TICKS
    ingest = IngestStage(site, SHARDS)
    batches = [batch for message in messages for batch in ingest.accept(message)] + ingest.advance(end)

    with (
        skipping_if_missing(),
        InfluxDB(tmp_path / "influx") as influx,
        Rig(tmp_path, "answers", [folder], kafka.url, SHARDS) as rig,
    ):
        influx.rows("answers", "CREATE DATABASE answers")  # With no retention period, since the recording is old.
        produce(kafka, rig.name, SHARDS, [serialize(site.id, SHARDS, batch) for batch in batches])
        rig.worker(influx)

        locate = [*AISLEWAY, "locate", folder, folder / "shoppers.jsonl.gz", "--events", events]
        subprocess.run(locate, check=True, stdout=subprocess.DEVNULL)
        located = of_kinds(map(json.loads, events.read_text().splitlines()), "enter", "exit", "occupancy", "totals")
        served = JsonSink()
        runner = Runner({site.id: Pipeline(site, load_radio_model(site))}, Inbox(), [served], None)
        runner.process([*messages, *(Watermark(end - s) for s in range(IDLE_TICKS, -600, -1))])
        assert of_kinds(served, "enter", "exit", "occupancy", "totals") == located

        totals = of_kinds(located, "totals")[-1]
        visits = {(event["id"], event["t"], event.get("end")) for event in of_kinds(located, "enter", "exit")}
        assert len(visits) > 20

        def stored():
            rows = influx.rows("answers", "SELECT * FROM event WHERE kind =~ /enter|exit/")
            zones = influx.rows("answers_totals", "SELECT * FROM visits")
            return (
                {(row["id"], row["t"], row.get("end")) for row in rows},
                {row["zone"]: {name: row[name] for name in totals["zones"]["Produce"]} for row in zones},
                sorted([c["x"], c["y"], c["shopper_s"]] for c in influx.rows("answers_totals", "SELECT * FROM heat")),
            )

        wait_until(lambda: stored() == (visits, totals["zones"], totals["heat"]["1"]), "the worker to say the same")
