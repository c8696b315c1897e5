"""Reads some sites' batches from Kafka for the learner, from a day back. It joins no group and commits no offset."""

import logging
import time
from collections.abc import Callable, Iterable

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError

from aisleway.errors import InputError, NewerVersionError
from streams.cluster.chunks import ChunkAssembler
from streams.cluster.layout import BATCHES, TopicLayout
from streams.cluster.model_topics import wait_to_retry
from streams.cluster.serialization import deserialize
from streams.stages.records import IngestBatch

log = logging.getLogger(__name__)

_POLL_MS = 200
_RECORDS_AT_ONCE = 200


class BatchReader:
    """Passes each batch of its sites to a function, in order for each shard.

    It begins with the partitions of shard 0, whose records say how many more shards each site has.
    """

    def __init__(
        self,
        consumer: AIOKafkaConsumer,
        layout: TopicLayout,
        sites: Iterable[str],
        max_age_s: float,
        accept: Callable[[str, IngestBatch], None],
    ) -> None:
        self.dropped = 0
        """The number of records that were damaged."""
        self._consumer, self._layout, self._max_age_s, self._accept = consumer, layout, max_age_s, accept
        self._sites = {site.encode() for site in sites}
        self._wanted = {self._partition(site.decode(), 0) for site in self._sites}
        self._offsets: dict[TopicPartition, int] = {}
        self._backlog_ends: dict[TopicPartition, int] = {}
        self._assembler = ChunkAssembler()

    @property
    def has_caught_up(self) -> bool:
        """Whether every record that a partition had when its reading began has been read."""
        return self._wanted == self._offsets.keys() and not self._backlog_ends

    def lag(self) -> dict[tuple[str, ...], float]:
        """Return the number of unread records, by the kind of topic and the partition."""
        ends = ((tp, offset, self._consumer.highwater(tp) or 0) for tp, offset in self._offsets.copy().items())
        return {(BATCHES, str(tp.partition)): max(0, end - offset) for tp, offset, end in ends}

    async def poll(self) -> None:
        """Read the records that have come, waiting a moment if there are none."""
        try:
            if added := list(self._wanted - self._offsets.keys()):
                await self._assign(added)
            fetched = await self._consumer.getmany(timeout_ms=_POLL_MS, max_records=_RECORDS_AT_ONCE)
            for tp, records in fetched.items():
                for record in records:
                    self._offsets[tp] = record.offset + 1
                    if record.key in self._sites:
                        self._take(record)
            for tp, end in list(self._backlog_ends.items()):
                if await self._consumer.position(tp) >= end:
                    del self._backlog_ends[tp]
        except KafkaError as error:
            await wait_to_retry(error)

    async def _assign(self, added: list[TopicPartition]) -> None:
        """Begin to read more partitions, each from its first record that is young enough."""
        consumer = self._consumer
        consumer.assign([*self._offsets, *added])
        ends = await consumer.end_offsets(added)
        firsts = await consumer.offsets_for_times(dict.fromkeys(added, int((time.time() - self._max_age_s) * 1000)))
        self._backlog_ends |= ends
        self._offsets |= {tp: first.offset if (first := firsts[tp]) else ends[tp] for tp in added}
        for tp, offset in self._offsets.items():
            consumer.seek(tp, offset)

    def _take(self, record: ConsumerRecord) -> None:
        try:
            if (data := self._assembler.join(record.value or b"")) is None:
                return
            envelope = deserialize(data)
        except NewerVersionError as error:
            raise InputError(f"a record of {BATCHES} {error}; upgrade the learner before the bridges") from None
        except InputError as error:
            if not self.dropped:
                log.warning("a record of %s %s", BATCHES, error)
            self.dropped += 1
            return
        if isinstance(envelope.record, IngestBatch) and envelope.site.encode() in self._sites:
            shards = min(envelope.shards, self._layout.partitions)
            self._wanted.update(self._partition(envelope.site, shard) for shard in range(shards))
            self._accept(envelope.site, envelope.record)

    def _partition(self, site: str, shard: int) -> TopicPartition:
        return TopicPartition(self._layout.topic(BATCHES), self._layout.partition(site, shard))
