"""The Faust app of a worker: two agents that drive the partitions' stages, and the table that holds their checkpoints.

A checkpoint is written only once Kafka has every record that the stages produced before it, and InfluxDB's points are
on disk. So after any crash, a stage's last records are either in Kafka or produced again, and the track and site stages
never wait for each other in vain.
"""

import asyncio
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import faust
from aiokafka.errors import KafkaError
from faust.types import TP

from aisleway.errors import InputError
from streams.cluster import faust_fixes
from streams.cluster.checkpoint_store import CheckpointStore, owner_of
from streams.cluster.kafka_address import KafkaAddress
from streams.cluster.layout import BATCHES, CHECKPOINTS, GUIDANCE, REPORTS, TABLE, TopicLayout
from streams.cluster.partition import Partition, StageOutput, WorkerSetup
from streams.cluster.producer import Producer
from streams.monitoring.metrics import Metrics
from streams.overload.detection import OverloadDetector, TimeSpent
from streams.sinks.influx import HEALTH_EVERY_S, InfluxSink

log = logging.getLogger(__name__)

_SESSION_S = 6.0
"""The consumer's session timeout, which a dead worker's partitions wait out. It is Kafka's default minimum."""
_HANDOVER_S = 4.0
"""The time allowed for checkpoints before a rebalance or a stop. Without them, the next owner only replays more."""
_MAX_WAITING_TICKS = 8
"""The number of ticks waiting for feedback above which a partition's batches are not fetched."""
_STALL_S = 1.0
"""The time without progress after which a partition's batches are fetched even though many ticks wait."""
_MAX_UNSENT_BYTES = 64 << 20
"""The size of the producer's queue above which the agents stop processing records."""


@dataclass
class _OwnedPartition:
    """A partition that is assigned to this worker, with its checkpoint store and its progress."""

    partition: Partition
    store: CheckpointStore
    saved_offsets: dict[str, int]
    saved_at: float
    advanced_at: float = 0.0
    saving: asyncio.Lock = field(default_factory=asyncio.Lock)


class FaustAgents:
    """Consumes a worker's Kafka partitions, produces what their stages return, and checkpoints them."""

    def __init__(
        self,
        address: KafkaAddress,
        layout: TopicLayout,
        setup: WorkerSetup,
        producer: Producer,
        sink: InfluxSink | None,
    ) -> None:
        self.is_recovered = False
        """Whether the assigned partitions are restored and being processed. It is False during a rebalance."""
        self._layout, self._setup, self._producer, self._sink = layout, setup, producer, sink
        self._owned: dict[int, _OwnedPartition] = {}
        self._failure: BaseException | None = None
        self._dropped: Counter[str] = Counter()
        self._ticks: dict[str, int] = {}
        self._outputs = self._checkpoints = 0
        self._metrics: Metrics | None = None
        self._may_resume = asyncio.Event()
        self._overload, self._working_s = OverloadDetector(), 0.0

        app = self.app = _make_app(address, layout)
        raw: dict[str, Any] = {"key_type": bytes, "value_type": bytes, "partitions": layout.partitions}
        table = app.Table(TABLE, recovery_buffer_size=8, **raw)
        app.on_partitions_revoked.connect(self._hand_over, weak=False)
        for name, kinds in (("track", (BATCHES, GUIDANCE)), ("site", (REPORTS,))):
            topic = app.topic(*map(layout.topic, kinds), acks=False, **raw)
            app.agent(topic, name=name)(self._drive)
        app.finalize()
        faust_fixes.on_recovery(app, table, self._take_over)
        faust_fixes.patch_recovery(app)
        faust_fixes.patch_fetching(app, self._held_back)
        faust_fixes.resume_from(app, self._offsets)

    def register_metrics(self, metrics: Metrics) -> None:
        def stages() -> dict[str, Any]:
            return {site: stage for o in self._owned.values() for site, stage in o.partition.site_stages.items()}

        self._metrics = metrics
        metrics.watch_sites(lambda: {site: (stage.devices, stage.tally) for site, stage in stages().items()})
        metrics.watch("lag_seconds", lambda: {(s,): time.time() - self._ticks[s] for s in stages() if s in self._ticks})
        metrics.watch("kafka_lag_records", self._lag)
        metrics.watch("dropped_total", lambda: {(cause,): n for cause, n in self._dropped.copy().items()})
        metrics.watch("outputs_total", lambda: self._outputs)
        metrics.watch("load", lambda: self._overload.load)
        metrics.watch("overload_level", lambda: self._overload.level)
        metrics.watch("partitions", lambda: len(self._owned))
        metrics.watch("checkpoints_total", lambda: self._checkpoints)

    async def watch(self) -> None:
        """Wait until an agent or Faust fails, and raise the cause.

        Left alone, Faust would restart the agent and skip the record that it failed on.
        """
        while not (failure := self._failure or faust_fixes.crash_reason(self.app)):
            await asyncio.sleep(0.1)
        raise InputError(f"Kafka failed this worker: {failure}") if isinstance(failure, KafkaError) else failure

    async def keep_checkpoints(self, every_s: float) -> None:
        """Checkpoint each partition about every `every_s` seconds, one at a time, until cancelled."""
        while True:
            await asyncio.sleep(0.25)
            for number, owned in self._owned.items():
                if self.is_recovered and time.monotonic() - owned.saved_at > every_s:
                    await self._checkpoint(number, owned)
                    break

    def on_model_loaded(self) -> None:
        """Note that a stage may now have the model that it waits for."""
        self._may_resume.set()

    async def keep_resuming(self) -> None:
        """Run the records that have waited for a model, after each load and each takeover, until cancelled."""
        while True:
            await self._may_resume.wait()
            self._may_resume.clear()
            if self.is_recovered and not self._failure:
                try:
                    for owned in self._owned.values():
                        for output in owned.partition.resume():
                            self._deliver(output)
                            owned.advanced_at = time.monotonic()
                except Exception as error:
                    self._failure = error

    async def stop(self) -> None:
        """Checkpoint every partition, and stop the Faust app."""
        await self._hand_over()
        await self.app.stop()

    async def _drive(self, stream: Any) -> None:
        """Feed each record of a Faust stream to its partition. Both agents run this."""
        async for event in stream.noack().events():
            while self._producer.waiting_bytes > _MAX_UNSENT_BYTES and self.is_recovered:
                await asyncio.sleep(0.05)
            message = event.message
            if self._failure or not self.is_recovered or (owned := self._owned.get(message.partition)) is None:
                continue
            try:
                kind, began = self._layout.kind(message.topic), time.monotonic()
                for output in owned.partition.accept(kind, message.offset, message.value or b""):
                    self._deliver(output)
                    owned.advanced_at = time.monotonic()
                    if output.site_stage is None and output.is_tick:
                        self._overload.record_tick((message.partition, output.site), output.tick, time.time())
                self._working_s += time.monotonic() - began
                if self._overload.evaluate(TimeSpent(time.time(), self._working_s, time.process_time())):
                    self._apply_overload_level()
            except Exception as error:
                self._failure = error

    def _apply_overload_level(self) -> None:
        for owned in self._owned.values():
            owned.partition.degrade(self._overload.degradation, self._overload.kept_fraction)

    def _deliver(self, output: StageOutput) -> None:
        self._producer.send(output.records)
        self._outputs += len(output.outputs)
        if self._sink:
            self._sink.add(output.site, output.outputs)
        if stage := output.site_stage:
            self._ticks[output.site] = output.tick
            if self._sink and output.tick % HEALTH_EVERY_S == 0:
                self._sink.add_health(output.site, output.tick, stage.devices, stage.tally, time.time() - output.tick)
        elif output.outputs and output.is_tick and self._metrics:
            self._metrics.latency.observe(time.time() - output.tick)

    def _held_back(self) -> list[TP]:
        """Return the batch partitions not to fetch from, because many of their ticks wait for feedback.

        A long backlog thus stays in Kafka and needs little memory. The feedback may depend on batches that lie behind
        another site's in a partition that is held back too, so a stalled partition is released.
        """
        held, now = [], time.monotonic()
        for number, owned in self._owned.items():
            if owned.partition.waiting_ticks > _MAX_WAITING_TICKS and now - owned.advanced_at < _STALL_S:
                held.append(TP(self._layout.topic(BATCHES), number))
            elif now - owned.advanced_at >= _STALL_S:
                owned.advanced_at = now
        return held

    def _offsets(self) -> dict[TP, int]:
        return {
            tp: n for number, o in self._owned.items() for tp, n in self._by_tp(number, o.partition.offsets).items()
        }

    def _by_tp(self, number: int, offsets: dict[str, int]) -> dict[TP, int]:
        return {TP(self._layout.topic(kind), number): offset for kind, offset in offsets.items()}

    def _lag(self) -> dict[tuple[str, ...], float]:
        ends = ((tp, offset, faust_fixes.end_offset(self.app, tp)) for tp, offset in self._offsets().items())
        return {(self._layout.kind(tp.topic), str(tp.partition)): max(0, end - at) for tp, at, end in ends if end}

    def _take_over(self, numbers: list[int], table: Mapping[bytes, bytes | None]) -> None:
        """Restore the assigned partitions from the recovered table, and resend their latest records.

        A partition that no other worker has checkpointed in the meantime continues from memory.
        """
        stored: defaultdict[str, dict[bytes, bytes]] = defaultdict(dict)
        for key, value in table.items():
            if value:
                stored[owner_of(key)][key] = value
        try:
            self._owned = {number: self._own(number, stored.pop(str(number), {})) for number in numbers}
        except Exception as error:
            self._failure = error
            return
        for owned in self._owned.values():
            self._producer.send(owned.partition.resend_buffer)
        self._apply_overload_level()
        self.is_recovered = True
        self._may_resume.set()
        log.info("partitions: %s", ", ".join(map(str, numbers)) or "none")

    def _own(self, number: int, stored: dict[bytes, bytes]) -> _OwnedPartition:
        owned = self._owned.get(number)
        store = owned.store if owned else CheckpointStore(self._producer, CHECKPOINTS, number, str(number))
        try:
            saved = store.take_over(stored, self.app.consumer_generation_id)
            if owned and saved is None:
                return owned
            partition = Partition(self._setup, self._layout, self._dropped, saved)
        except InputError as error:
            raise InputError(f"the checkpoint of partition {number} {error}") from None
        return _OwnedPartition(partition, store, partition.offsets, time.monotonic())

    async def _hand_over(self, *_: object, **__: object) -> None:
        """Stop processing, and checkpoint every partition for its next owner."""
        was_recovered, self.is_recovered = self.is_recovered, False
        if was_recovered:
            with suppress(TimeoutError):
                async with asyncio.timeout(_HANDOVER_S):
                    await asyncio.gather(*(self._checkpoint(number, owned) for number, owned in self._owned.items()))

    async def _checkpoint(self, number: int, owned: _OwnedPartition) -> None:
        async with owned.saving:
            offsets, owned.saved_at = owned.partition.offsets, time.monotonic()
            if self._failure or offsets == owned.saved_offsets:
                return
            try:
                if self._sink:
                    self._sink.flush()
            except OSError as error:
                log.warning("no checkpoint was saved, because outputs could not be stored: %s", error)
                return
            await owned.store.write(owned.partition.save())
            owned.saved_offsets = offsets
            self._checkpoints += 1
            changelog = TP(self._layout.topic(CHECKPOINTS), number)
            faust_fixes.advance_changelog_offset(self.app, changelog, self._producer.offsets[CHECKPOINTS, number])
        # Committed offsets serve only Kafka's own lag tools, so a failed commit can wait for the next checkpoint.
        with suppress(KafkaError, TimeoutError):
            async with asyncio.timeout(_HANDOVER_S):
                await faust_fixes.commit(self.app, self._by_tp(number, offsets))


class _App(faust.App):  # type: ignore[misc]
    logger = logging.getLogger("faust.app")

    async def on_first_start(self) -> None:
        """Skip creating Faust's data folders, since nothing is kept on disk."""


def _make_app(address: KafkaAddress, layout: TopicLayout) -> Any:
    credentials: Any = None
    if address.username:
        credentials = faust.SASLCredentials(
            username=address.username, password=address.password, ssl_context=address.tls, mechanism=address.mechanism
        )
    elif address.tls:
        credentials = faust.SSLCredentials(address.tls)
    return _App(
        layout.name,
        broker=[f"kafka://{server}" for server in address.servers],
        broker_credentials=credentials,
        broker_session_timeout=_SESSION_S,
        broker_heartbeat_interval=0.5,
        broker_request_timeout=60.0,
        broker_rebalance_timeout=30.0,
        consumer_auto_offset_reset="earliest",
        key_serializer="raw",
        value_serializer="raw",
        store="memory://",
        stream_buffer_maxsize=256,
        stream_recovery_delay=0.0,
        stream_wait_empty=False,
        table_standby_replicas=0,
        topic_allow_declare=False,
        topic_disable_leader=True,
        web_enabled=False,  # It would serve the table to anyone, on every address.
        loop=asyncio.get_running_loop(),
    )
