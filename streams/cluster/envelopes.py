"""What the topics carry: a stage's record, with the site that it is for."""

from typing import NamedTuple

from msgspec import Struct

from aisleway.packing import pack_versioned, unpack_versioned
from streams.cluster.layout import BATCHES, GUIDANCE, OUTPUTS, REPORTS
from streams.live.outbox import Publication
from streams.stages.records import RECORD_VERSION, Batch, Guidance, Report

_FORM = "stage's record"


class Publications(Struct, tag=True):
    """One stage's outputs of one tick, ready for MQTT."""

    shard: int | None
    """None for the site stage."""
    tick: int
    publications: list[Publication]


Record = Batch | Guidance | Report | Publications

_TOPICS = {Batch: BATCHES, Guidance: GUIDANCE, Report: REPORTS, Publications: OUTPUTS}


class Envelope(Struct, array_like=True):
    site: str
    shards: int
    """How many the site has. The bridge decides, and workers learn it from here."""
    record: Record


class Letter(NamedTuple):
    """An envelope, packed and addressed."""

    kind: str
    """Of topic."""
    site: str
    shard: int
    """Whose partition it goes to."""
    data: bytes


def seal(site: str, shards: int, record: Record) -> Letter:
    shard = record.shard if isinstance(record, Batch | Guidance) else 0
    data = pack_versioned(_FORM, RECORD_VERSION, Envelope(site, shards, record))
    return Letter(_TOPICS[type(record)], site, shard, data)


def unseal(data: bytes) -> Envelope:
    return unpack_versioned(_FORM, RECORD_VERSION, data, Envelope)
