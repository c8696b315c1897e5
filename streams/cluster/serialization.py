"""Serializes the stages' records for Kafka, each in an envelope that names its site."""

from typing import NamedTuple

from msgspec import Struct

from aisleway.files.packing import pack_versioned, unpack_versioned
from streams.cluster.layout import BATCHES, GUIDANCE, OUTPUTS, REPORTS
from streams.mqtt.outbox import Publication
from streams.stages.records import RECORD_VERSION, IngestBatch, SiteFeedback, TrackReport

_FORM = "stage's record"


class Publications(Struct, tag=True):
    """One stage's outputs for one tick, encoded for MQTT."""

    shard: int | None
    """The shard whose track stage produced the outputs, or None for the site stage."""
    tick: int
    publications: list[Publication]


StageRecord = IngestBatch | SiteFeedback | TrackReport | Publications
"""Any record that a stage sends through Kafka."""

_TOPICS = {IngestBatch: BATCHES, SiteFeedback: GUIDANCE, TrackReport: REPORTS, Publications: OUTPUTS}


class Envelope(Struct, array_like=True):
    """A stage's record together with the site that it belongs to."""

    site: str
    shards: int
    """The site's number of shards. The bridge decides it, and workers learn it from here."""
    record: StageRecord


class ProducerRecord(NamedTuple):
    """A serialized envelope, with what the producer needs to choose its topic and partition."""

    kind: str
    """The kind of topic that the record goes to, such as `BATCHES`."""
    site: str
    shard: int
    """The shard whose partition the record goes to."""
    data: bytes


def serialize(site: str, shards: int, record: StageRecord) -> ProducerRecord:
    """Pack a record in an envelope, addressed to the topic for its type. Reports and outputs go to shard 0."""
    shard = record.shard if isinstance(record, IngestBatch | SiteFeedback) else 0
    data = pack_versioned(_FORM, RECORD_VERSION, Envelope(site, shards, record))
    return ProducerRecord(_TOPICS[type(record)], site, shard, data)


def deserialize(data: bytes) -> Envelope:
    """Unpack an envelope. Raises InputError if it is damaged or comes from a later Aisleway."""
    return unpack_versioned(_FORM, RECORD_VERSION, data, Envelope)
