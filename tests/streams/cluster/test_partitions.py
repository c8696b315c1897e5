"""A worker's partitions, joined by lists in place of Kafka, so that a crash can be put at any record."""

import asyncio
import json
import os
import random
from collections import Counter, defaultdict

import pytest

from aisleway.errors import InputError
from aisleway.files.packing import pack_versioned
from benchmarks.scenes import START, open_site, outputs_of, positions_in, simulate, wandering
from localizers.radio_model import build_radio_model
from streams.cluster import chunks
from streams.cluster.checkpoint_store import CheckpointStore
from streams.cluster.layout import BATCHES, OUTPUTS, REPORTS, TopicLayout
from streams.cluster.partition import Partition, WorkerSetup
from streams.cluster.serialization import serialize
from streams.overload.detection import MAX_DEGRADATION
from streams.overload.shedding import SHED_READINGS
from streams.stages.ingest.stage import IngestStage
from streams.stages.tally import by_outcome

SITE = open_site(20, 20, 10)
MODEL = build_radio_model(SITE)
SETUP = WorkerSetup({SITE.id: SITE}, lambda _: MODEL, "default")
LAYOUT = TopicLayout("test", 2)
HOME = LAYOUT.partition(SITE.id)


@pytest.fixture(scope="module")
def messages():
    return simulate(SITE, wandering(20, 20, 8), 30).messages


class Cluster:
    def __init__(self, messages, shards=2):
        self.logs, self.dropped, self.positions = defaultdict(list), Counter(), set()
        self.partitions = [Partition(SETUP, LAYOUT, self.dropped) for _ in range(2)]
        ingest = IngestStage(SITE, shards)
        batches = [batch for message in messages for batch in ingest.accept(message)] + ingest.advance(START + 40)
        self.send(serialize(SITE.id, shards, batch) for batch in batches)

    def send(self, records):
        for record in records:
            self.logs[record.kind, LAYOUT.partition(record.site, record.shard)] += chunks.split(record.data)

    def step(self, rng):
        """Process one record of a log chosen at random. Return False if all are read."""
        unread = [(k, n) for k, n in self.logs if k != OUTPUTS and self.partitions[n].offsets[k] < len(self.logs[k, n])]
        if unread:
            kind, number = rng.choice(unread)
            offset = self.partitions[number].offsets[kind]
            for output in self.partitions[number].accept(kind, offset, self.logs[kind, number][offset]):
                self.send(output.records)
                self.positions.update(positions_in(output.outputs))
        return bool(unread)

    def finish(self):
        while self.step(random.Random(0)):
            pass

    def restore(self, number, saved):
        self.partitions[number] = Partition(SETUP, LAYOUT, self.dropped, saved)
        self.send(self.partitions[number].resend_buffer)


@pytest.mark.parametrize("seed", range(3))
def test_crashes_at_any_record_change_no_position_and_no_count(messages, seed, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 400)
    cluster, rng, saved = Cluster(messages), random.Random(seed), [None, None]
    while cluster.step(rng):
        number, draw = rng.randrange(2), rng.random()
        if draw < 0.05:
            saved[number] = cluster.partitions[number].save()
        elif draw < 0.07:
            cluster.restore(number, saved[number])
    assert cluster.positions == set(positions_in(outputs_of(SITE, messages)))
    counted = by_outcome(cluster.partitions[HOME].site_stages[SITE.id].tally)
    assert sum(counted.values()) == sum(len(json.loads(message.payload)["readings"]) for message in messages)
    assert not cluster.dropped


def test_an_overloaded_partition_degrades_stages_that_come_later_and_accounts_for_what_it_sheds(messages):
    cluster = Cluster(messages)
    for partition in cluster.partitions:
        partition.degrade(MAX_DEGRADATION, kept_fraction=0.5)
    cluster.finish()
    counted = cluster.partitions[HOME].site_stages[SITE.id].tally
    sent = sum(len(json.loads(message.payload)["readings"]) for message in messages)
    assert sum(by_outcome(counted).values()) == sent
    assert counted[SHED_READINGS] == pytest.approx(sent / 2, rel=0.15)
    assert 0 < len(cluster.positions) < len(positions_in(outputs_of(SITE, messages))) / 3


def test_a_lost_report_stalls_the_stages_only_until_the_next_rebalance(messages):
    cluster, rng = Cluster(messages), random.Random(0)
    while not cluster.logs[REPORTS, HOME]:
        cluster.step(rng)
    cluster.logs[REPORTS, HOME][0] = b"not a record"
    cluster.finish()
    assert (cluster.dropped, cluster.partitions[HOME].waiting_ticks > 30) == ({"damaged_record": 1}, True)
    for number in range(2):
        cluster.restore(number, cluster.partitions[number].save())
    cluster.finish()
    assert cluster.positions == set(positions_in(outputs_of(SITE, messages)))


def test_records_of_an_unknown_site_are_counted_and_named(messages, caplog):
    cluster = Cluster(messages)
    cluster.partitions[HOME] = Partition(SETUP._replace(sites={}), LAYOUT, cluster.dropped)
    cluster.finish()
    assert cluster.dropped["unknown_site"] > 30
    assert caplog.messages == ["records of the site test are dropped: give it to every worker"]


def test_a_record_of_a_newer_aisleway_is_an_error_and_not_a_drop():
    (value,) = chunks.split(pack_versioned("stage's record", 99, []))
    with pytest.raises(InputError, match=r"version 99.*upgrade the workers"):
        Partition(SETUP, LAYOUT, Counter()).accept(BATCHES, 0, value)


def test_a_checkpoint_for_another_number_of_partitions_is_refused():
    with pytest.raises(InputError, match="made for 2 partitions, and the topics now have 3"):
        Partition(SETUP, TopicLayout("test", 3), Counter(), Partition(SETUP, LAYOUT, Counter()).save())


class Topic:
    """A stand-in for a producer and the compacted topic that it writes to."""

    def __init__(self):
        self.records = []

    def put(self, _kind, _partition, key, value):
        self.records.append((key, value))

    async def flush(self):
        pass

    def owner(self, until=None):
        store = CheckpointStore(self, "kind", 0, "a/site")
        return store, store.take_over({key: value for key, value in dict(self.records[:until]).items() if value})


def test_a_crash_anywhere_in_a_write_leaves_the_old_state_or_the_new():
    topic, old, new = Topic(), os.urandom(1_200_000), os.urandom(1_300_000)
    store, _ = topic.owner()
    for state in (old, new):
        asyncio.run(store.write(state))
    assert max(len(value or b"") for _, value in topic.records) < 1_000_000
    assert [topic.owner(until)[1] for until in range(3, 10)] == [old] * 3 + [new] * 4
    assert sum(len(value or b"") for value in dict(topic.records).values()) < 1.01 * len(new)


def test_a_replaced_owner_cannot_overwrite_its_successor():
    topic = Topic()
    replaced, _ = topic.owner()
    asyncio.run(replaced.write(b"first"))
    successor, _ = topic.owner()
    for store, state in ((successor, b"successor's"), (replaced, b"stale"), (replaced, b"stale")):
        asyncio.run(store.write(state))
    assert topic.owner()[1] == b"successor's"
