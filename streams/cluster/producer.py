"""Sending to Kafka: in order, once, and for as long as it takes. Any other failure ends the process."""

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
_PROBE_EVERY_S = 2.0
_REQUEST_TIMEOUT_MS = 10_000
_BATCH_BYTES = 256 << 10


class Producer:
    def __init__(self, address: KafkaAddress, layout: TopicLayout) -> None:
        self.waiting_bytes = 0
        self.sent_bytes: Counter[str] = Counter()
        self.offsets: dict[tuple[str, int], int] = {}
        """Of the last record that Kafka took, by kind of topic and partition."""
        self.is_connected = True
        """Kafka answers, and takes what it is sent."""
        self._address, self._layout = address, layout
        self._producer = AIOKafkaProducer(
            **address.client_settings(),
            enable_idempotence=True,
            request_timeout_ms=_REQUEST_TIMEOUT_MS,
            max_batch_size=_BATCH_BYTES,
        )
        # aiokafka gives up on a batch whose partition has no leader, and would then send later ones past the hole.
        self._producer._message_accumulator._batch_ttl = math.inf
        self._queue: asyncio.Queue[tuple[str, int, bytes | None, bytes | None]] = asyncio.Queue()
        self._sent: asyncio.Queue[tuple[asyncio.Future[RecordMetadata], str, int]] = asyncio.Queue()
        self._put = self._taken = 0
        self._waiters: deque[tuple[int, asyncio.Future[None]]] = deque()
        self._loop = asyncio.get_running_loop()
        self._moved_at = self._loop.time()

    def send(self, letters: Iterable[ProducerRecord]) -> None:
        for letter in letters:
            partition = self._layout.partition(letter.site, letter.shard)
            for value in split(letter.data):
                self.put(letter.kind, partition, letter.site.encode(), value)

    def put(self, kind: str, partition: int, key: bytes | None, value: bytes | None) -> None:
        if self._taken == self._put:
            self._moved_at = self._loop.time()
        self._put += 1
        self.waiting_bytes += len(value or b"")
        self._queue.put_nowait((kind, partition, key, value))

    async def flush(self) -> None:
        """Wait until Kafka has all that was put before this call."""
        if self._taken < self._put:
            self._waiters.append((self._put, waiter := self._loop.create_future()))
            await waiter

    async def start(self) -> None:
        await self._producer.start()

    async def stop(self) -> None:
        await self._producer.stop()

    async def run(self) -> None:
        try:
            await asyncio.gather(self._hand_over(), self._confirm(), self._probe())
        except KafkaError as error:
            raise InputError(f"Kafka refused a record: {error}") from None

    async def _hand_over(self) -> None:
        while True:
            kind, partition, key, value = await self._queue.get()
            while True:
                try:
                    answer = await self._producer.send(self._layout.topic(kind), value, key, partition)
                    break
                except KafkaError as error:
                    if not (error.retriable or isinstance(error, KafkaTimeoutError)):
                        raise
                    await asyncio.sleep(0.1)
            self._sent.put_nowait((answer, kind, len(value or b"")))

    async def _confirm(self) -> None:
        while True:
            answer, kind, size = await self._sent.get()
            stored = await answer
            self.offsets[kind, stored.partition] = stored.offset
            self._taken += 1
            self.waiting_bytes -= size
            self.sent_bytes[kind] += size
            self._moved_at = self._loop.time()
            while self._waiters and self._waiters[0][0] <= self._taken:
                if not (waiter := self._waiters.popleft()[1]).done():
                    waiter.set_result(None)

    async def _probe(self) -> None:
        while True:
            await asyncio.sleep(_PROBE_EVERY_S)
            # The client shares one future among all who wait for metadata, so it must not be cancelled.
            answer = asyncio.ensure_future(self._producer.client.force_metadata_update())
            await asyncio.wait([answer], timeout=_STUCK_S)
            is_stuck = self._taken < self._put and self._loop.time() - self._moved_at > _STUCK_S
            was_connected, self.is_connected = self.is_connected, answer.done() and answer.result() and not is_stuck
            if was_connected and not self.is_connected:
                log.warning("lost Kafka at %s; trying again", self._address)
            elif self.is_connected and not was_connected:
                log.info("Kafka at %s is back", self._address)
