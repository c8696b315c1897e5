"""What the topics carry: a stage's record, with the site that it is for."""

from typing import NamedTuple

from msgspec import Struct

from aisleway.files.packing import pack_versioned, unpack_versioned
from streams.cluster.layout import BATCHES, GUIDANCE, OUTPUTS, REPORTS
from streams.mqtt.outbox import Publication
from streams.stages.records import RECORD_VERSION, IngestBatch, SiteFeedback, TrackReport

_FORM = "stage's record"


class Publications(Struct, tag=True):
    """One stage's outputs of one tick, ready for MQTT."""

    shard: int | None
    """None for the site stage."""
    tick: int
    publications: list[Publication]


StageRecord = IngestBatch | SiteFeedback | TrackReport | Publications

_TOPICS = {IngestBatch: BATCHES, SiteFeedback: GUIDANCE, TrackReport: REPORTS, Publications: OUTPUTS}


class Envelope(Struct, array_like=True):
    site: str
    shards: int
    """How many the site has. The bridge decides, and workers learn it from here."""
    record: StageRecord


class ProducerRecord(NamedTuple):
    """An envelope, packed and addressed."""

    kind: str
    """Of topic."""
    site: str
    shard: int
    """Whose partition it goes to."""
    data: bytes


def serialize(site: str, shards: int, record: StageRecord) -> ProducerRecord:
    shard = record.shard if isinstance(record, IngestBatch | SiteFeedback) else 0
    data = pack_versioned(_FORM, RECORD_VERSION, Envelope(site, shards, record))
    return ProducerRecord(_TOPICS[type(record)], site, shard, data)


def deserialize(data: bytes) -> Envelope:
    return unpack_versioned(_FORM, RECORD_VERSION, data, Envelope)
