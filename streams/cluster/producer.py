"""Sends records to Kafka in order and without duplicates, retrying for as long as an outage lasts.

An error that retrying cannot fix ends the process.
"""

import asyncio
import logging
import math
from collections import Counter, deque
from collections.abc import Iterable

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError, KafkaTimeoutError
from aiokafka.structs import RecordMetadata

from aisleway.errors import InputError
from streams.cluster.chunks import split
from streams.cluster.kafka_address import KafkaAddress
from streams.cluster.layout import TopicLayout
from streams.cluster.serialization import ProducerRecord

log = logging.getLogger(__name__)

_STUCK_S = 5.0
"""The time without a confirmation or a response after which Kafka counts as disconnected."""
_PROBE_EVERY_S = 2.0
_REQUEST_TIMEOUT_MS = 10_000
_BATCH_BYTES = 256 << 10


class Producer:
    """An idempotent Kafka producer with a queue in front, so that sending never blocks.

    Await `start`, and then keep `run` going as a task. The queue has no limit, so callers watch `waiting_bytes` or
    await `flush`.
    """

    def __init__(self, address: KafkaAddress, layout: TopicLayout) -> None:
        self.waiting_bytes = 0
        """The size of the values that are queued or sent, and that Kafka has not yet confirmed."""
        self.sent_bytes: Counter[str] = Counter()
        """The size of the values that Kafka has confirmed, by kind of topic."""
        self.offsets: dict[tuple[str, int], int] = {}
        """The offset of the last record that Kafka confirmed, by kind of topic and partition."""
        self.is_connected = True
        """Whether Kafka responds, and confirms what it is sent."""
        self._address, self._layout = address, layout
        self._producer = AIOKafkaProducer(
            **address.client_settings(),
            enable_idempotence=True,
            request_timeout_ms=_REQUEST_TIMEOUT_MS,
            max_batch_size=_BATCH_BYTES,
        )
        # aiokafka gives up on a batch whose partition has no leader, and would then send later ones, leaving a gap.
        self._producer._message_accumulator._batch_ttl = math.inf
        self._queue: asyncio.Queue[tuple[str, int, bytes | None, bytes | None]] = asyncio.Queue()
        self._sent: asyncio.Queue[tuple[asyncio.Future[RecordMetadata], str, int]] = asyncio.Queue()
        self._queued = self._confirmed = 0
        self._waiters: deque[tuple[int, asyncio.Future[None]]] = deque()
        self._loop = asyncio.get_running_loop()
        self._advanced_at = self._loop.time()

    def send(self, records: Iterable[ProducerRecord]) -> None:
        """Queue each record for its shard's partition, split into chunks and keyed by its site."""
        for record in records:
            partition = self._layout.partition(record.site, record.shard)
            for value in split(record.data):
                self.put(record.kind, partition, record.site.encode(), value)

    def put(self, kind: str, partition: int, key: bytes | None, value: bytes | None) -> None:
        """Queue one raw Kafka record. A value of None is a tombstone."""
        if self._confirmed == self._queued:
            self._advanced_at = self._loop.time()
        self._queued += 1
        self.waiting_bytes += len(value or b"")
        self._queue.put_nowait((kind, partition, key, value))

    async def flush(self) -> None:
        """Wait until Kafka has confirmed everything that was queued before this call."""
        if self._confirmed < self._queued:
            self._waiters.append((self._queued, waiter := self._loop.create_future()))
            await waiter

    async def start(self) -> None:
        await self._producer.start()

    async def stop(self) -> None:
        await self._producer.stop()

    async def run(self) -> None:
        """Send the queued records until cancelled. Raises InputError if Kafka refuses one for good."""
        try:
            await asyncio.gather(self._send_queued(), self._confirm(), self._probe())
        except KafkaError as error:
            raise InputError(f"Kafka refused a record: {error}") from None

    async def _send_queued(self) -> None:
        while True:
            kind, partition, key, value = await self._queue.get()
            while True:
                try:
                    result = await self._producer.send(self._layout.topic(kind), value, key, partition)
                    break
                except KafkaError as error:
                    if not (error.retriable or isinstance(error, KafkaTimeoutError)):
                        raise
                    await asyncio.sleep(0.1)
            self._sent.put_nowait((result, kind, len(value or b"")))

    async def _confirm(self) -> None:
        while True:
            result, kind, size = await self._sent.get()
            stored = await result
            self.offsets[kind, stored.partition] = stored.offset
            self._confirmed += 1
            self.waiting_bytes -= size
            self.sent_bytes[kind] += size
            self._advanced_at = self._loop.time()
            while self._waiters and self._waiters[0][0] <= self._confirmed:
                if not (waiter := self._waiters.popleft()[1]).done():
                    waiter.set_result(None)

    async def _probe(self) -> None:
        """Keep `is_connected` up to date, and log each change."""
        while True:
            await asyncio.sleep(_PROBE_EVERY_S)
            # The client shares one future among all who wait for metadata, so it must not be cancelled.
            result = asyncio.ensure_future(self._producer.client.force_metadata_update())
            await asyncio.wait([result], timeout=_STUCK_S)
            is_stuck = self._confirmed < self._queued and self._loop.time() - self._advanced_at > _STUCK_S
            was_connected, self.is_connected = self.is_connected, result.done() and result.result() and not is_stuck
            if was_connected and not self.is_connected:
                log.warning("lost Kafka at %s; trying again", self._address)
            elif self.is_connected and not was_connected:
                log.info("Kafka at %s is back", self._address)
