"""The bridge, which carries each site's messages from MQTT into Kafka, and its outputs from Kafka back to MQTT."""

import asyncio
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from aiokafka import AIOKafkaConsumer, TopicPartition

from aisleway.errors import InputError, NewerVersionError
from aisleway.files.recordings import open_recording
from aisleway.net.broker import BrokerAddress
from aisleway.site.records import Site
from gateways.formats.routing import Router
from streams.cluster.bridged_site import BridgedSite
from streams.cluster.checkpoint_store import owner_of
from streams.cluster.chunks import ChunkAssembler
from streams.cluster.layout import BRIDGE_STATE, OUTPUTS, TopicLayout
from streams.cluster.process import ClusterProcess
from streams.cluster.producer import Producer
from streams.cluster.serialization import Publications, deserialize
from streams.mapped_emitters import mapped_emitters
from streams.monitoring.watched_thread import WatchedThread
from streams.sinks.relays import make_relays
from streams.stages.ingest.stage import IngestStage

log = logging.getLogger(__name__)

MAX_SITES = 250
"""The most sites that one bridge serves. Each needs three file descriptors, and `select` watches none above 1,023."""

_POLL_MS = 100
_MAX_WAITING_OUTPUTS = 20_000
"""The size of a site's outbox above which further outputs are left in Kafka, so that it never has to drop any."""
_RECORDS_AT_ONCE = 10
_ABANDONED_S = 60.0
"""The time after which an output with missing chunks is given up, because its producer must have died."""
_STOP_TIMEOUT_S = 5.0


@dataclass(frozen=True)
class BridgeOptions:
    """The settings of `aisleway bridge`."""

    broker: BrokerAddress
    shards: int | None = None
    """The number of shards for each site. With None, a site keeps its number, and a new site gets the default."""
    record: Path | None = None
    """A new file in which to record every incoming message."""
    relays: tuple[str, ...] = ()


class Bridge:
    """Runs a `BridgedSite` for each site, and hands each the outputs that workers have left in Kafka."""

    def __init__(self, sites: Sequence[Site], options: BridgeOptions) -> None:
        if len(sites) > MAX_SITES:
            raise InputError(f"one bridge takes up to {MAX_SITES} sites; divide these {len(sites)} among several")
        if options.record and options.record.exists():
            raise InputError("exists already, and --record overwrites nothing", options.record)
        for site in (site for site in sites if site.privacy.pseudonyms):
            if options.record:
                raise InputError(f"the site {site.id} uses pseudonyms, and --record would store its shoppers' raw ids")
            # Report a missing key or model at once, without waiting for Kafka.
            IngestStage(site, mapped=mapped_emitters(site))
        self._given_sites, self._options = sites, options
        self._relays = make_relays(sites, options.relays)
        self._sites: dict[str, BridgedSite] = {}
        self._dropped: Counter[str] = Counter()
        self._outputs = 0

    async def run(self, process: ClusterProcess) -> None:
        """Restore the sites from Kafka, and carry messages both ways until the process is asked to stop."""
        layout, producer = await process.connect()
        consumer = AIOKafkaConsumer(
            **process.kafka.client_settings(),
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            fetch_max_wait_ms=_POLL_MS,
        )
        await consumer.start()
        stored = await self._read_checkpoints(consumer, layout)
        router = Router(self._given_sites)
        with ExitStack() as stack:
            for given in self._given_sites:
                site = BridgedSite(given, self._options.broker, layout, producer, router, self._relays[given.id])
                self._sites[site.id] = site
                site.resume(stored[site.id], self._options.shards)
            offsets = await self._seek_outputs(consumer, layout)
            record = self._options.record
            recording = stack.enter_context(open_recording(record)) if record else None
            sites = list(self._sites.values())
            threads = [WatchedThread(f"mqtt {site.id}", partial(site.connection.run, True, True)) for site in sites]
            for thread in threads:
                thread.start()
                process.watch_thread(thread)
            running = [process.start(site.run(recording)) for site in sites]
            publishing = process.start(self._publish(consumer, layout, offsets, process))
            self._register_metrics(process, consumer, offsets)
            await process.serve(partial(self._health, producer))

            publishing.cancel()
            for site in sites:
                site.finish()
            await asyncio.wait(running, timeout=_STOP_TIMEOUT_S)
            for site in sites:
                site.connection.close()
            for thread in threads:
                thread.join(_STOP_TIMEOUT_S)

    def _health(self, producer: Producer) -> str:
        if not all(site.connection.subscribed for site in self._sites.values()):
            return "no_broker"
        return "ready" if producer.is_connected else "no_kafka"

    def _register_metrics(
        self, process: ClusterProcess, consumer: AIOKafkaConsumer, offsets: dict[TopicPartition, int]
    ) -> None:
        sites, watch = self._sites.values(), process.metrics.watch
        watch("mqtt_messages_total", lambda: {(site.id,): site.messages for site in sites})
        watch("waiting_messages", lambda: sum(len(site.inbox) for site in sites))
        watch("lag_seconds", lambda: {(site.id,): time.time() - site.tick + 1 for site in sites if site.tick})
        watch("outputs_total", lambda: self._outputs)
        watch(
            "dropped_total",
            lambda: (
                {(cause,): n for cause, n in self._dropped.copy().items()}
                | {("outbox_full",): sum(site.outbox.dropped for site in sites)}
            ),
        )
        watch(
            "kafka_lag_records",
            lambda: {
                (OUTPUTS, str(tp.partition)): max(0, (consumer.highwater(tp) or 0) - offsets[tp]) for tp in offsets
            },
        )

    def _partitions(self, layout: TopicLayout, kind: str) -> list[TopicPartition]:
        return list({TopicPartition(layout.topic(kind), layout.partition(site.id)) for site in self._given_sites})

    async def _read_checkpoints(self, consumer: AIOKafkaConsumer, layout: TopicLayout) -> dict[str, dict[bytes, bytes]]:
        """Read the bridge-state topic to its end, and return each site's records by key."""
        stored: dict[str, dict[bytes, bytes]] = {site.id: {} for site in self._given_sites}
        consumer.assign(partitions := self._partitions(layout, BRIDGE_STATE))
        for tp, end in (await consumer.end_offsets(partitions)).items():
            while await consumer.position(tp) < end:
                for record in (await consumer.getmany(tp, timeout_ms=_POLL_MS)).get(tp, ()):
                    if record.key and (keys := stored.get(owner_of(record.key))) is not None:
                        keys[record.key] = record.value
                        if record.value is None:
                            del keys[record.key]
        return stored

    async def _seek_outputs(self, consumer: AIOKafkaConsumer, layout: TopicLayout) -> dict[TopicPartition, int]:
        """Seek each partition of the outputs topic to its first unpublished record, and return those offsets.

        A site without a checkpoint starts at the end of its partition.
        """
        consumer.assign(partitions := self._partitions(layout, OUTPUTS))
        ends = await consumer.end_offsets(partitions)
        offsets = dict(ends)
        for site in self._sites.values():
            tp = TopicPartition(layout.topic(OUTPUTS), layout.partition(site.id))
            site.outputs_offset = ends[tp] if site.outputs_offset is None else min(ends[tp], site.outputs_offset)
            offsets[tp] = min(offsets[tp], site.outputs_offset)
        for tp, offset in offsets.items():
            consumer.seek(tp, offset)
        return offsets

    async def _publish(
        self,
        consumer: AIOKafkaConsumer,
        layout: TopicLayout,
        offsets: dict[TopicPartition, int],
        process: ClusterProcess,
    ) -> None:
        """Pass outputs from Kafka to the sites' outboxes, and track the offset up to which the broker has them."""
        partition_of = {
            site: TopicPartition(layout.topic(OUTPUTS), layout.partition(site.id)) for site in self._sites.values()
        }
        assemblers: defaultdict[BridgedSite, ChunkAssembler] = defaultdict(ChunkAssembler)
        complete_at = dict.fromkeys(partition_of, time.monotonic())
        while True:
            for site, tp in partition_of.items():
                # The saved offset waits for incomplete outputs, since a restart must reread all their chunks.
                if not assemblers[site].unfinished:
                    complete_at[site] = time.monotonic()
                elif time.monotonic() - complete_at[site] > _ABANDONED_S:
                    del assemblers[site].unfinished[next(iter(assemblers[site].unfinished))]
                    complete_at[site] = time.monotonic()
                if site.connection.has_sent_all and not assemblers[site].unfinished:
                    site.outputs_offset = max(site.outputs_offset or 0, offsets[tp])
            full = {tp for site, tp in partition_of.items() if len(site.outbox.waiting) > _MAX_WAITING_OUTPUTS}
            if not (wanted := offsets.keys() - full):
                await asyncio.sleep(_POLL_MS / 1000)
                continue
            fetched = await consumer.getmany(*wanted, timeout_ms=_POLL_MS, max_records=_RECORDS_AT_ONCE)
            for tp, records in fetched.items():
                for record in records:
                    offsets[tp] = record.offset + 1
                    owner = self._sites.get((record.key or b"").decode(errors="replace"))
                    if owner and record.offset >= (owner.outputs_offset or 0):
                        self._forward_output(owner, assemblers[owner], record.value or b"", process)

    def _forward_output(
        self, site: BridgedSite, assembler: ChunkAssembler, value: bytes, process: ClusterProcess
    ) -> None:
        try:
            if (data := assembler.join(value)) is None:
                return
            record = deserialize(data).record
        except InputError as error:
            if isinstance(error, NewerVersionError):
                raise InputError(f"a record of {OUTPUTS} {error}; upgrade this bridge") from None
            self._dropped["damaged_record"] += 1
            return
        if isinstance(record, Publications):
            if site.publish(record):
                self._outputs += len(record.publications)
                process.metrics.latency.observe(time.time() - record.tick)
            else:
                self._dropped["replayed_output"] += len(record.publications)
