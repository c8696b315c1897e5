"""A change of model in partitions that are joined by lists in place of Kafka, with slow loads and crashes."""

import random
from collections import Counter, defaultdict
from concurrent.futures import Future

import pytest

from aisleway.analytics_messages import LearningStatus
from aisleway.errors import InputError
from benchmarks.scenes import START, positions_in
from localizers.radio_model import build_radio_model
from localizers.survey_model import LearningSummary
from streams.cluster import chunks
from streams.cluster.layout import GUIDANCE, OUTPUTS, TopicLayout
from streams.cluster.model_switch import LEAD_TICKS
from streams.cluster.model_topics import ModelIndex, StoredModel
from streams.cluster.partition import Partition, WorkerSetup
from streams.cluster.serialization import LearnerReport, ModelReference, serialize
from streams.stages.ingest.stage import IngestStage
from tests.surveyed_room import SITE, positions_with, scene, survey

LAYOUT = TopicLayout("test", 2)
LEARNED = ModelReference(b"learned", "basis", 0, 0)
FIRST = int(START)


class Cluster:
    """Two partitions whose models load only when `finish_a_load` is called."""

    def __init__(self, messages):
        self.logs, self.dropped, self.outputs, self.loads = defaultdict(list), Counter(), [], []
        self._models = {None: build_radio_model(SITE), LEARNED: build_radio_model(SITE, survey())}
        self._setup = WorkerSetup({SITE.id: SITE}, lambda _: self._models[None], "default", self._load)
        self.partitions = [Partition(self._setup, LAYOUT, self.dropped) for _ in range(2)]
        ingest = IngestStage(SITE, 2)
        self._batches = [b for message in messages for b in ingest.accept(message)] + ingest.advance(START + 70)

    @property
    def positions(self):
        return set(positions_in(self.outputs))

    def send_until(self, tick):
        self.send(serialize(SITE.id, 2, batch) for batch in self._batches if batch.tick <= tick)
        self._batches = [batch for batch in self._batches if batch.tick > tick]

    def report(self, model, status=None):
        self.send([serialize(SITE.id, 0, LearnerReport(model, status))])

    def send(self, records):
        for record in records:
            self.logs[record.kind, LAYOUT.partition(record.site, record.shard)] += chunks.split(record.data)

    def step(self, rng):
        """Process one record of a log chosen at random. Return False if all are read."""
        unread = [(k, n) for k, n in self.logs if k != OUTPUTS and self.partitions[n].offsets[k] < len(self.logs[k, n])]
        if unread:
            kind, number = rng.choice(unread)
            offset = self.partitions[number].offsets[kind]
            self._deliver(self.partitions[number].accept(kind, offset, self.logs[kind, number][offset]))
        return bool(unread)

    def read_all(self):
        while self.step(random.Random(0)):
            pass

    def finish_a_load(self):
        """Finish the oldest load. Return False if there is none."""
        if not self.loads:
            return False
        model, build, built = self.loads.pop(0)
        built.set_result(build(self._models[model]))
        for partition in self.partitions:
            self._deliver(partition.resume())
        return True

    def restore(self, number, saved):
        self.partitions[number] = Partition(self._setup, LAYOUT, self.dropped, saved)
        self.send(self.partitions[number].resend_buffer)
        self._deliver(self.partitions[number].resume())

    def _load(self, _site, model, build):
        self.loads.append((model, build, Future()))
        return self.loads[-1][-1]

    def _deliver(self, results):
        for result in results:
            self.send(result.records)
            self.outputs += result.outputs


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_crashes_and_slow_loads_change_neither_the_tick_of_a_switch_nor_any_position(seed):
    messages = scene(devices=4).messages
    cluster, rng, saved = Cluster(messages), random.Random(seed), [None, None]
    for until, model in ((3, LEARNED), (30, None), (70, None)):
        cluster.send_until(FIRST + until)
        while cluster.step(rng) or cluster.finish_a_load():
            number, draw = rng.randrange(2), rng.random()
            if draw < 0.06:
                saved[number] = cluster.partitions[number].save()
            elif draw < 0.09:
                cluster.restore(number, saved[number])
            elif draw < 0.1:
                cluster.finish_a_load()
        cluster.report(model)
    switches = {FIRST + 4 + LEAD_TICKS: survey(), FIRST + 31 + LEAD_TICKS: None}
    assert cluster.positions == set(positions_with(messages, None, switches))
    assert not cluster.dropped


@pytest.mark.slow
def test_a_model_is_prepared_ahead_and_only_a_stage_that_still_lacks_it_at_the_switch_waits():
    cluster, switch = Cluster(scene(devices=4).messages), FIRST + 4 + LEAD_TICKS
    cluster.send_until(FIRST + 3)
    cluster.read_all()
    cluster.report(LEARNED)
    cluster.send_until(FIRST + 6)
    cluster.read_all()
    assert [model for model, _, _ in cluster.loads] == [LEARNED] * 3
    cluster.send_until(FIRST + 40)
    reached = []
    for _ in range(4):
        cluster.read_all()
        reached.append(max(position.t for position in cluster.positions))
        cluster.finish_a_load()
    assert reached == [switch - 1, switch - 1, switch, FIRST + 40]


@pytest.mark.slow
def test_a_shard_that_replays_its_feedback_ahead_of_its_batches_switches_at_the_same_tick_again():
    cluster, number = Cluster(scene(devices=4).messages), LAYOUT.partition(SITE.id, 1)
    cluster.send_until(FIRST + 3)
    cluster.read_all()
    saved = cluster.partitions[number].save()
    cluster.report(LEARNED)
    cluster.send_until(FIRST + 30)
    while cluster.step(random.Random(0)) or cluster.finish_a_load():
        pass
    positions, outputs = cluster.positions, len(cluster.outputs)
    cluster.restore(number, saved)
    for offset, value in enumerate(cluster.logs[GUIDANCE, number]):
        cluster.partitions[number].accept(GUIDANCE, offset, value)
    assert cluster.finish_a_load()
    cluster.read_all()
    assert (cluster.positions, len(cluster.outputs) > outputs + 20) == (positions, True)


@pytest.mark.slow
def test_a_report_that_comes_before_a_sites_first_tick_is_kept_and_its_status_is_published():
    cluster, status = Cluster(scene(devices=4).messages), LearningStatus(t=START, walks=3)
    cluster.report(LEARNED, status)
    cluster.read_all()
    cluster.send_until(FIRST + 3)
    cluster.read_all()
    assert (cluster.outputs.count(status), len(cluster.loads), cluster.dropped) == (1, 3, {})


def test_the_index_keeps_five_models_and_goes_back_through_them_to_the_sites_own():
    index = ModelIndex()
    for number in range(7):
        stored = StoredModel(number, ModelReference(bytes([number]), "", 0, 0))
        index.add(stored, LearningSummary(0, 1, 1, 0.5, 1.0, 2.0), START)
    in_force = []
    while index.in_force:
        in_force += index.in_force.digest
        index.go_back(START)
    assert (in_force, len(index.stored), index.shelf.paused_until) == ([6, 5, 4, 3, 2], 5, START + 86_400)
    with pytest.raises(InputError, match="none to go back from"):
        index.go_back(START)
