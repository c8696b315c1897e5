"""One site within a bridge: its own MQTT session, its ingest stage, and its checkpoint in Kafka.

The session is named after the site and not the bridge, so whichever bridge serves the site next finds its queued
messages.
"""

import asyncio
import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import IO

import msgspec
from msgspec import Struct

from aisleway.errors import InputError
from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.files.recordings import recording_line
from aisleway.ids import id_hash
from aisleway.messages import Event, Message, Output, Position
from aisleway.net.broker import BrokerAddress
from aisleway.site.records import Site
from aisleway.topics import parse_topic
from gateways.formats.routing import Router, subscriptions
from streams.cluster.checkpoint_store import CheckpointStore
from streams.cluster.layout import BRIDGE_STATE, TopicLayout
from streams.cluster.producer import Producer
from streams.cluster.serialization import Publications, serialize
from streams.mapped_emitters import mapped_emitters
from streams.monitoring.problem_log import ProblemLog, loggable_topic
from streams.mqtt.acknowledgements import PendingAcks
from streams.mqtt.connection import MqttConnection
from streams.mqtt.inbox import Inbox, Watermark
from streams.mqtt.outbox import Outbox, Relay, listing_of
from streams.stages.ingest.stage import IngestStage
from streams.stages.records import IngestBatch

log = logging.getLogger(__name__)

DEFAULT_SHARDS = 2

_FORM, _VERSION = "bridge's checkpoint", 1
_POLL_S = 0.125
_FLUSH_EVERY_S = 0.5
"""The interval at which the open tick's readings are sent to Kafka, at a cost of one record per shard.

They are sent sooner when a tick closes, or when the broker may be waiting for acknowledgements.
"""
_SAVE_EVERY_S = 5.0


class _Checkpoint(Struct):
    """The state that a bridge saves for one site."""

    shards: int
    ingest: bytes
    outputs_offset: int | None


class _AsyncInbox(Inbox):
    """An inbox whose reader is a coroutine, which waits for the asyncio event `wakeup`."""

    def __init__(self) -> None:
        super().__init__()
        self.wakeup = asyncio.Event()
        self._loop = asyncio.get_running_loop()

    def wake(self) -> None:
        self._loop.call_soon_threadsafe(self.wakeup.set)


class BridgedSite:
    """Runs one site's ingest stage between MQTT and Kafka, and publishes the site's outputs.

    A message is acknowledged to the broker only once Kafka has the batches that came of it.
    """

    def __init__(
        self,
        site: Site,
        broker: BrokerAddress,
        layout: TopicLayout,
        producer: Producer,
        router: Router,
        relays: Sequence[Relay],
    ) -> None:
        self.id = site.id
        self.messages = 0
        """The number of MQTT messages that have been read from the inbox."""
        self.outputs_offset: int | None = None
        """The offset in the outputs topic before which the broker has all of this site's outputs."""
        self.inbox, self.outbox, self._pending_acks = _AsyncInbox(), Outbox(relays={site.id: relays}), PendingAcks()
        self.outbox.put([listing_of(site)])
        self._router = router
        session = f"aisleway{id_hash(f'{layout.name}/{site.id}'):015x}"[:23]
        filters = subscriptions(site.id, router.has_one_site)
        self.connection = MqttConnection(broker, filters, session, self.inbox, self.outbox, self._pending_acks)
        self._site, self._layout, self._producer = site, layout, producer
        self._store = CheckpointStore(producer, BRIDGE_STATE, layout.partition(site.id), site.id)
        self._problems = ProblemLog()
        self._published_ticks: dict[int, int] = {}
        self._flushed_at = self._saved_at = -_SAVE_EVERY_S
        self._finishing = self._has_warned_of_unrouted = False

    @property
    def tick(self) -> int | None:
        """The ingest stage's open tick."""
        return self._ingest.tick

    def resume(self, stored: Mapping[bytes, bytes], shards: int | None) -> None:
        """Create the ingest stage, and restore it from the site's records in the bridge-state topic, if any.

        With `shards` None, a site keeps the number that it has. Raises InputError if `shards` differs from that number.
        """
        try:
            saved = self._store.take_over(stored)
            checkpoint = None if saved is None else unpack_versioned(_FORM, _VERSION, saved, _Checkpoint)
            self._shards = checkpoint.shards if checkpoint else shards or min(DEFAULT_SHARDS, self._layout.partitions)
            self._ingest = IngestStage(self._site, self._shards, mapped_emitters(self._site))
            if checkpoint:
                self._ingest.restore(checkpoint.ingest)
                self.outputs_offset = checkpoint.outputs_offset
        except InputError as error:
            raise InputError(f"the state of {self.id} in Kafka {error}") from None
        if shards not in (None, self._shards):
            raise InputError(
                f"{self.id} has {self._shards} shards, not {shards}; its devices cannot move between shards, "
                "so leave --shards out, or start another --cluster"
            )
        if self._shards > self._layout.partitions:
            raise InputError(f"--shards {shards} is more than the topics' {self._layout.partitions} partitions")

    async def run(self, recording: IO[bytes] | None) -> None:
        """Ingest messages and send the batches to Kafka until `finish` is called."""
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_POLL_S):
                    await self.inbox.wakeup.wait()
            self.inbox.wakeup.clear()
            is_last = self._finishing
            await self._send_batches(self._ingest_inbox(recording), is_last)
            if is_last:
                return

    def finish(self) -> None:
        """Stop receiving, and make `run` send what is left, save a checkpoint and return."""
        self.connection.stop_receiving()
        self._finishing = True

    def publish(self, record: Publications) -> bool:
        """Queue one tick's outputs for the broker, and return whether they were queued.

        A tick that a shard has replayed is refused, since it would move live positions back in time.
        """
        if record.shard is not None:
            if record.tick <= self._published_ticks.get(record.shard, -1):
                return False
            self._published_ticks[record.shard] = record.tick
        self.outbox.put(record.publications)
        if self.outbox.relays[self.id]:
            self.outbox.relay(self.id, _positions_and_events(record))
        return True

    def _ingest_inbox(self, recording: IO[bytes] | None) -> list[IngestBatch]:
        ingest, batches, lines = self._ingest, [], []
        for entry in self.inbox.drain(0):
            if isinstance(entry, Message):
                self.messages += 1
                if not self._is_own(entry):
                    continue
                batches += ingest.accept(entry)
                if recording:
                    lines.append(recording_line(entry._replace(arrival=ingest.arrival)))
            elif isinstance(entry, Watermark):
                batches += ingest.advance(entry.t)
            else:
                ingest.expect_backlog(entry.t)
        if recording and lines:
            try:
                recording.writelines(lines)
                recording.flush()
            except OSError as error:
                raise InputError(f"the recording cannot be written: {error.strerror or error}") from None
        return batches

    def _is_own(self, message: Message) -> bool:
        """Return whether a message is for this site. Third-party topics name no site, so every session gets them."""
        if self._router.has_one_site or parse_topic(message.topic):
            return True
        site = self._router.site_of(message)
        if site is None and not self._has_warned_of_unrouted:
            self._has_warned_of_unrouted = True
            topic = loggable_topic(self._site, message.topic)
            log.warning("ignoring messages like %r, whose sender is an anchor of no site here, or of two", topic)
        return site == self.id

    async def _send_batches(self, batches: list[IngestBatch], is_last: bool) -> None:
        """Send the batches and any checkpoint that is due, and release the acknowledgements once Kafka has them."""
        ingest, now = self._ingest, time.monotonic()
        if not (batches or is_last or self._pending_acks.may_be_full or now - self._flushed_at > _FLUSH_EVERY_S):
            return
        self._flushed_at = now
        batches += ingest.flush()
        self._problems.drain(ingest.problems, now)
        self._producer.send(serialize(self.id, self._shards, batch) for batch in batches)
        if is_last or now - self._saved_at > _SAVE_EVERY_S or (batches and ingest.is_ahead):
            self._saved_at = now
            checkpoint = _Checkpoint(self._shards, ingest.save(), self.outputs_offset)
            await self._store.write(pack_versioned(_FORM, _VERSION, checkpoint))
        await self._producer.flush()
        self._pending_acks.stored = self.messages
        self.outbox.wake()


def _positions_and_events(record: Publications) -> list[Output]:
    outputs: list[Output] = []
    for name, payload, _ in record.publications:
        if (topic := parse_topic(name)) and topic.kind == "position":
            outputs.append(msgspec.json.decode(payload, type=Position))
        elif topic and topic.kind == "event":
            outputs.append(msgspec.json.decode(payload, type=Event))
    return outputs
