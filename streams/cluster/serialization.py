"""Serializes the stages' records for Kafka, each in an envelope that names its site."""

from typing import NamedTuple

from msgspec import Struct

from aisleway.analytics_messages import LearningStatus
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


class ModelReference(Struct, frozen=True):
    """Identifies a learned model, and says where its chunks are in its site's partition of the models topic."""

    digest: bytes
    """The SHA-256 of the model's file."""
    basis: str
    """The `basis_digest` of the site's layout and its own model, which the learning began from."""
    first_offset: int
    last_offset: int

    @property
    def name(self) -> str:
        """A short name for the model, as logs show it."""
        return self.digest[:4].hex()


class ModelNotice(Struct, frozen=True):
    """The models that the site stage names with its feedback. None stands for the site's own model."""

    in_force: ModelReference | None = None
    """The model of the next tick."""
    wanted: ModelReference | None = None
    """The model that will be in force soon, if it is another."""


class LearnerReport(Struct, tag=True):
    """What the learner tells a site stage: the model that should be in force, and a status to publish."""

    model: ModelReference | None
    status: LearningStatus | None = None


StageRecord = IngestBatch | SiteFeedback | TrackReport | Publications | LearnerReport
"""Any record that goes to or from a stage through Kafka."""

_TOPICS = {
    IngestBatch: BATCHES,
    SiteFeedback: GUIDANCE,
    TrackReport: REPORTS,
    LearnerReport: REPORTS,
    Publications: OUTPUTS,
}


class Envelope(Struct, array_like=True):
    """A stage's record together with the site that it belongs to."""

    site: str
    shards: int
    """The site's number of shards. The bridge decides it, and workers learn it from here. The learner gives 0."""
    record: StageRecord
    models: ModelNotice | None = None
    """With feedback, the site's learned models, if it has any."""


class ProducerRecord(NamedTuple):
    """A serialized envelope, with what the producer needs to choose its topic and partition."""

    kind: str
    """The kind of topic that the record goes to, such as `BATCHES`."""
    site: str
    shard: int
    """The shard whose partition the record goes to."""
    data: bytes


def serialize(site: str, shards: int, record: StageRecord, models: ModelNotice | None = None) -> ProducerRecord:
    """Pack a record in an envelope, addressed to the topic for its type. Reports and outputs go to shard 0."""
    shard = record.shard if isinstance(record, IngestBatch | SiteFeedback) else 0
    data = pack_versioned(_FORM, RECORD_VERSION, Envelope(site, shards, record, models))
    return ProducerRecord(_TOPICS[type(record)], site, shard, data)


def deserialize(data: bytes) -> Envelope:
    """Unpack an envelope. Raises InputError if it is damaged or comes from a later Aisleway."""
    return unpack_versioned(_FORM, RECORD_VERSION, data, Envelope)
