"""Keeps a chain's learned models in Kafka: their chunks in one compacted topic, and each site's index in another.

A model's chunks are confirmed before the index names it, and the index is a single record. So a crash at any moment
leaves either the old model or the new one in force. A chunk's key is `SITE/SLOT/CHUNK`. A new model takes a slot that
the index does not name, so compaction removes old and half-written models and never one that is listed.
"""

import asyncio
import hashlib
import logging
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from itertools import count
from pathlib import Path

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError, KafkaTimeoutError, KafkaUnavailableError
from msgspec import Struct, field

from aisleway.errors import InputError, NewerVersionError
from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.files.text import unreadable
from localizers.survey_model import LearningSummary
from streams.cluster.chunks import ChunkAssembler, split
from streams.cluster.kafka_address import KafkaAddress
from streams.cluster.layout import MODEL_INDEX, MODELS, TopicLayout
from streams.cluster.producer import Producer
from streams.cluster.serialization import ModelReference
from streams.learning.shelf import KEPT_MODELS, PAUSE_S, ShelfIndex, ShelvedModel

log = logging.getLogger(__name__)

_FORM, _VERSION = "model index", 1
_POLL_MS = 100
_RETRY_S = 1.0


class StoredModel(Struct):
    """Where the chunks of one model are."""

    slot: int
    reference: ModelReference


class ModelIndex(Struct):
    """One site's record in the index topic: its shelf, and where each model on it is stored, by its number."""

    shelf: ShelfIndex = field(default_factory=ShelfIndex)
    stored: dict[int, StoredModel] = {}

    @property
    def in_force(self) -> ModelReference | None:
        """The learned model that should be in force, or None for the site's own."""
        return self.stored[model.number].reference if (model := self.shelf.in_force) else None

    def add(self, stored: StoredModel, summary: LearningSummary, now: float) -> None:
        """Put a model in force, and drop those that the shelf has no more room for."""
        shelf, number = self.shelf, 1 + max(self.stored, default=0)
        while len(shelf.models) >= KEPT_MODELS:
            shelf.models.remove(min(shelf.models, key=shelf.is_usable))
        shelf.models.append(ShelvedModel(number, now, shelf.basis, summary))
        shelf.changed = now
        self.stored[number] = stored
        self.stored = {model.number: self.stored[model.number] for model in shelf.models}

    def go_back(self, now: float) -> None:
        """Withdraw the model in force, and pause learning. Raise InputError if no learned model is in force."""
        if (taken_back := self.shelf.in_force) is None:
            raise InputError("no learned model is in force, so there is none to go back from")
        name = self.stored[taken_back.number].reference.name
        self.shelf.withdraw(taken_back.number, "taken back", now)
        self.shelf.paused_until = now + PAUSE_S
        self.shelf.verdict = f"Model {name} was taken back, which pauses learning for a day."


def read_own_model(path: Path | None) -> bytes | None:
    """Return the content of the model file that a site is configured with, or None if it has none."""
    if path is None:
        return None
    try:
        return path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from None


class ModelTopics:
    """Reads and writes the models of some sites. Use it from one task at a time."""

    def __init__(self, address: KafkaAddress, layout: TopicLayout, producer: Producer, sites: Iterable[str]) -> None:
        self._address, self._layout, self._producer = address, layout, producer
        self._records: dict[str, bytes | None] = dict.fromkeys(sites)
        partitions = {layout.partition(site) for site in self._records}
        self._offsets = {TopicPartition(layout.topic(MODEL_INDEX), number): 0 for number in partitions}

    async def refresh(self) -> None:
        """Read the index topic to its end, waiting for Kafka as long as it takes."""
        while self._offsets:
            try:
                async with open_consumer(self._address) as consumer:
                    consumer.assign(list(self._offsets))
                    for tp, end in (await consumer.end_offsets(list(self._offsets))).items():
                        async for record in _read(consumer, tp, self._offsets[tp], end):
                            if (site := (record.key or b"").decode(errors="replace")) in self._records:
                                self._records[site] = record.value
                        self._offsets[tp] = end
                return
            except KafkaError as error:
                await wait_to_retry(error)

    def index(self, site: str) -> ModelIndex:
        """Return a copy of a site's index, as of the last `refresh` or `write_index`. A damaged one counts as empty."""
        try:
            if (record := self._records[site]) and (data := ChunkAssembler().join(record)):
                return unpack_versioned(_FORM, _VERSION, data, ModelIndex)
        except NewerVersionError as error:
            raise InputError(f"the list of {site}'s models in Kafka {error}; upgrade this learner") from None
        except InputError as error:
            log.warning("%s: the list of its models in Kafka %s, so learning starts again", site, error)
            self._records[site] = None
        return ModelIndex()

    async def fetch(self, site: str, model: ModelReference) -> bytes:
        """Return a model's file, as `fetch_model` does."""
        return await fetch_model(self._address, self._layout, site, model)

    async def write_index(self, site: str, index: ModelIndex) -> None:
        """Replace a site's index, and wait until Kafka has it."""
        (record,) = split(pack_versioned(_FORM, _VERSION, index))
        self._producer.put(MODEL_INDEX, self._layout.partition(site), site.encode(), record)
        await self._producer.flush()
        self._records[site] = record

    async def write_model(self, site: str, content: bytes, basis: str) -> StoredModel:
        """Store a model's file, and wait until Kafka has it. Nothing uses it until an index names it."""
        taken = {each.slot for each in self.index(site).stored.values()}
        slot, partition = next(slot for slot in count() if slot not in taken), self._layout.partition(site)
        offsets = []
        for place, chunk in enumerate(split(content)):
            self._producer.put(MODELS, partition, f"{site}/{slot}/{place}".encode(), chunk)
            await self._producer.flush()
            offsets.append(self._producer.offsets[MODELS, partition])
        return StoredModel(slot, ModelReference(hashlib.sha256(content).digest(), basis, offsets[0], offsets[-1]))


async def fetch_model(address: KafkaAddress, layout: TopicLayout, site: str, model: ModelReference) -> bytes:
    """Return a model's file, waiting for Kafka as long as it takes. Raise InputError if it is gone or damaged."""
    tp, prefix = TopicPartition(layout.topic(MODELS), layout.partition(site)), f"{site}/".encode()
    while True:
        try:
            async with open_consumer(address) as consumer:
                if tp.topic in await consumer.topics():
                    consumer.assign([tp])
                    end, assembler = (
                        min(model.last_offset + 1, (await consumer.end_offsets([tp]))[tp]),
                        ChunkAssembler(),
                    )
                    async for record in _read(consumer, tp, model.first_offset, end):
                        is_own = record.value and (record.key or b"").startswith(prefix)
                        content = assembler.join(record.value) if is_own else None
                        if content and hashlib.sha256(content).digest() == model.digest:
                            return content
            raise InputError("is no longer in Kafka")
        except KafkaError as error:
            await wait_to_retry(error)


@asynccontextmanager
async def open_consumer(address: KafkaAddress) -> AsyncIterator[AIOKafkaConsumer]:
    """Yield a started consumer that belongs to no group."""
    consumer = AIOKafkaConsumer(
        **address.client_settings(), enable_auto_commit=False, auto_offset_reset="earliest", fetch_max_wait_ms=_POLL_MS
    )
    try:
        await consumer.start()
        yield consumer
    finally:
        await consumer.stop()


async def wait_to_retry(error: KafkaError) -> None:
    """Pause after an error that an outage causes, and raise any other, such as a refused login."""
    is_outage = isinstance(error, KafkaTimeoutError | KafkaUnavailableError) or type(error) is KafkaError
    if not (error.retriable or is_outage):
        raise error
    await asyncio.sleep(_RETRY_S)


async def _read(consumer: AIOKafkaConsumer, tp: TopicPartition, first: int, end: int) -> AsyncIterator[ConsumerRecord]:
    """Yield a partition's records from the offset `first` up to `end`."""
    if first < end:
        consumer.seek(tp, first)
        while await consumer.position(tp) < end:
            for record in (await consumer.getmany(tp, timeout_ms=_POLL_MS)).get(tp, ()):
                if first <= record.offset < end:
                    yield record
