"""Encounters and calibration, which need the whole site, work for devices that different workers track."""

from dataclasses import replace

import pytest

from aisleway.messages import Event, Position, RangingModel
from aisleway.site.folder import load_site, save_site
from benchmarks.scenes import START, open_site, outputs_of, positions_in, simulate
from gateways.simulator.paths import Walk
from gateways.simulator.settings import SimulationSettings
from streams.cluster.serialization import serialize
from streams.stages.ingest.stage import IngestStage
from streams.stages.records import shard_of
from testbed.servers import wait_until
from tests.cluster.rig import Rig, produce, published
from tests.scans import events

pytestmark = pytest.mark.cluster

SHARDS = 2
PHONES = [next(f"phone-{n}" for n in range(99) if shard_of(f"phone-{n}", SHARDS) == shard) for shard in range(SHARDS)]


def test_an_encounter_crosses_two_workers_and_a_new_model_reaches_both(kafka, tmp_path):
    save_site(open_site(40, 20, 10), tmp_path / "site")
    site = load_site(tmp_path / "site")
    walks = [Walk.from_waypoints(name, [(2, 9 + y), (38, 9 + y), (2, 9 + y)], START) for y, name in enumerate(PHONES)]
    settings = SimulationSettings(phone_share=1, phone_links=True, anchor_links=True, gateway_gain_db=5)
    messages = simulate(site, walks, 70, settings).messages
    ingest = IngestStage(site, SHARDS)
    batches = [batch for message in messages for batch in ingest.accept(message)] + ingest.advance(START + 110)
    expected = outputs_of(site, messages)

    with Rig(tmp_path, "meeting", [tmp_path / "site"], kafka.url, SHARDS) as rig:
        workers = [rig.worker(), rig.worker()]
        rig.wait_until_shared(*workers)
        produce(kafka, rig.name, SHARDS, [serialize(site.id, SHARDS, batch) for batch in batches])

        def received(kind):
            return [payload for topic, payload in outputs if f"/{kind}" in topic]

        def has_ended():
            outputs[:] = published(kafka, rig.name, SHARDS)
            return received("event/encounter") and len(received("event/gone")) == 2

        outputs = []
        wait_until(has_ended, "the last outputs")
        assert all(worker.metric("outputs_total") > 60 for worker in workers)

    (encounter,) = (Event(**payload) for payload in received("event/encounter"))
    assert [encounter] == events(expected, "encounter")
    assert {encounter.device, encounter.other} == set(PHONES)
    last_model = [output for output in expected if isinstance(output, RangingModel)][-1]
    assert received("model")[-1]["anchors"].keys() == last_model.anchors.keys() == site.anchor_index.keys()
    tracked = {Position(**payload) for payload in received("position")}
    assert tracked == set(positions_in(expected))
    uncorrected = set(positions_in(outputs_of(replace(site, calibration="off"), messages)))
    assert {position.device for position in tracked - uncorrected} == set(PHONES)
