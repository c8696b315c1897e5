"""A worker that starts from a checkpoint, with a backlog waiting."""

import json
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from aisleway.site.folder import save_site
from benchmarks.scenes import START, open_site, simulate, wandering
from streams.cluster.serialization import serialize
from streams.stages.ingest.stage import IngestStage
from testbed.servers import wait_until
from tests.cluster.rig import Rig, produce

pytestmark = pytest.mark.cluster

SLOW_SEEK = (sys.executable, Path(__file__).with_name("slow_seek.py"))
SITE = open_site(20, 20, 10)
SHARDS = 2


def test_faust_skips_records_after_a_recovery_unless_it_is_patched(kafka, tmp_path):
    save_site(SITE, tmp_path / "site")
    messages = simulate(SITE, wandering(20, 20, 30), 60).messages
    ingest = IngestStage(SITE, SHARDS)
    batches = [batch for message in messages for batch in ingest.accept(message) + ingest.flush()]
    batches += ingest.advance(START + 63)
    records = [serialize(SITE.id, SHARDS, batch) for batch in batches]
    sent = sum(len(json.loads(message.payload)["readings"]) for message in messages)

    def readings(worker):
        return worker.metric("inputs_total", "unit")["reading"]

    def skipped(worker):
        return worker.metric("dropped_total", "cause")["skipped_record"]

    with ExitStack() as stack:
        rigs = [
            stack.enter_context(Rig(tmp_path, name, [tmp_path / "site"], kafka.url, SHARDS, {name.upper(): "1"}))
            for name in ("patched", "unpatched")
        ]
        for rig in rigs:
            produce(kafka, rig.name, SHARDS, records[:200])
        for worker in [rig.worker() for rig in rigs]:
            wait_until(lambda worker=worker: readings(worker), "the first ticks")
            assert worker.end() == 0
        for rig in rigs:
            produce(kafka, rig.name, SHARDS, records[200:])
        patched, unpatched = (rig.worker(program=SLOW_SEEK) for rig in rigs)
        for worker in (patched, unpatched):
            wait_until(lambda worker=worker: skipped(worker) or readings(worker) >= sent, "the backlog")
        assert (skipped(patched), readings(patched)) == (0, sent)
        assert skipped(unpatched) > 0
