"""The stages that live in one partition: Kafka records in, letters and outputs out. No I/O.

Its saved state holds the offsets that it has reached, so state and offsets can never disagree.
"""

import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from msgspec import Struct, field

from aisleway.errors import InputError, NewerVersionError
from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.messages import Event, Output
from aisleway.site.records import Site
from localizers.radio_model import RadioModel
from streams.cluster.chunks import ChunkAssembler
from streams.cluster.layout import BATCHES, GUIDANCE, REPORTS, TopicLayout
from streams.cluster.serialization import Envelope, ProducerRecord, Publications, deserialize, serialize
from streams.mqtt.outbox import publications
from streams.overload.shedding import LoadShedder
from streams.stages.records import IngestBatch, SiteFeedback, TrackReport
from streams.stages.site.stage import SiteStage
from streams.stages.track.stage import TrackStage

log = logging.getLogger(__name__)

SOURCES = (BATCHES, GUIDANCE, REPORTS)

_FORM, _VERSION = "partition's checkpoint", 1


class WorkerSetup(NamedTuple):
    """What every worker must have alike."""

    sites: Mapping[str, Site]
    model_of: Callable[[str], RadioModel]
    method: str


class StageOutput(NamedTuple):
    """What one stage made of one tick."""

    site: str
    tick: int
    outputs: Sequence[Output]
    records: list[ProducerRecord]
    site_stage: SiteStage | None = None
    """Given where it was that stage."""


class _PartitionState(Struct):
    partitions: int
    offsets: dict[str, int] = field(default_factory=lambda: dict.fromkeys(SOURCES, 0))
    """The next record to read, by kind of topic."""
    joiners: dict[str, ChunkAssembler] = field(default_factory=lambda: {kind: ChunkAssembler() for kind in SOURCES})
    shards: dict[str, int] = {}
    last_words: dict[str, list[ProducerRecord]] = {}
    """Each stage's latest report or guidance."""


class _Checkpoint(Struct):
    books: _PartitionState
    tracks: list[tuple[str, int, bytes]]
    site_stages: list[tuple[str, bytes]]


class Partition:
    def __init__(
        self, setup: WorkerSetup, layout: TopicLayout, dropped: Counter[str], saved: bytes | None = None
    ) -> None:
        """`dropped` counts, by cause, the records that could not be used."""
        self.site_stages: dict[str, SiteStage] = {}
        self._tracks: dict[tuple[str, int], TrackStage] = {}
        self._setup, self._dropped = setup, dropped
        self._books = _PartitionState(layout.partitions)
        self._warned: set[str] = set()
        self._easing, self._kept_share, self._shedder = 0, 1.0, LoadShedder()
        if saved is not None:
            self._restore(saved, layout)

    @property
    def offsets(self) -> dict[str, int]:
        return dict(self._books.offsets)

    @property
    def waiting_ticks(self) -> int:
        return max((track.waiting_ticks for track in self._tracks.values()), default=0)

    @property
    def resend_buffer(self) -> list[ProducerRecord]:
        """To be sent again after a rebalance. If a record was ever lost, that starts the lock step again."""
        return [letter for letters in self._books.last_words.values() for letter in letters]

    def degrade(self, level: int, kept_share: float = 1.0) -> None:
        """For every track stage, now and to come. Of each batch only `kept_share` is used."""
        self._easing, self._kept_share = level, kept_share
        for track in self._tracks.values():
            track.degrade(level)

    def accept(self, kind: str, offset: int, value: bytes) -> list[StageOutput]:
        books = self._books
        if offset < books.offsets[kind]:
            return []
        if missed := offset - books.offsets[kind]:
            self._drop("skipped_record", f"records of {kind} were skipped; had they outlived their retention?", missed)
        books.offsets[kind] = offset + 1
        try:
            whole = books.joiners[kind].join(value)
            if whole is None:
                return []
            envelope = deserialize(whole)
        except InputError as error:
            if isinstance(error, NewerVersionError):
                raise InputError(f"a record of {kind} {error}; upgrade the workers before the bridges") from None
            self._drop("damaged_record", f"a record of {kind} {error}")
            return []
        if envelope.site not in self._setup.sites:
            self._drop("unknown_site", f"records of the site {envelope.site} are dropped: give it to every worker")
            return []
        if (shards := books.shards.setdefault(envelope.site, envelope.shards)) != envelope.shards:
            self._drop(
                "other_shards", f"{envelope.site} has {shards} shards, so records for another number are dropped"
            )
            return []
        return self._run(envelope)

    def save(self) -> bytes:
        tracks = [(site, shard, track.save()) for (site, shard), track in self._tracks.items()]
        site_stages = [(site, stage.save()) for site, stage in self.site_stages.items()]
        return pack_versioned(_FORM, _VERSION, _Checkpoint(self._books, tracks, site_stages))

    def _restore(self, saved: bytes, layout: TopicLayout) -> None:
        checkpoint = unpack_versioned(_FORM, _VERSION, saved, _Checkpoint)
        books = self._books = checkpoint.books
        if books.partitions != layout.partitions:
            raise InputError(
                f"was made for {books.partitions} partitions, and the topics now have {layout.partitions}; "
                "start another --cluster to change the number"
            )
        for site in books.shards.keys() - self._setup.sites.keys():
            log.warning("the site %s was not given to this worker, so its state is dropped", site)
            del books.shards[site]
        books.last_words = {stage: said for stage, said in books.last_words.items() if said[0].site in books.shards}
        for site, shard, state in checkpoint.tracks:
            if site in books.shards:
                self._track(site, shard).restore(state)
        for site, state in checkpoint.site_stages:
            if site in books.shards:
                self._site_stage(site).restore(state)

    def _run(self, envelope: Envelope) -> list[StageOutput]:
        site, record = envelope.site, envelope.record
        if isinstance(record, IngestBatch) and self._kept_share < 1:
            self._shedder.thin(record, self._kept_share)
        if isinstance(record, IngestBatch | SiteFeedback):
            reports = self._track(site, record.shard).accept(record)
            return [self._made(site, r.shard, r.tick, [*r.positions, *r.events], [r]) for r in reports]
        if isinstance(record, TrackReport):
            stage = self._site_stage(site)
            guidance, outputs = stage.accept(record)
            if guidance or outputs:
                tick = guidance[-1].tick if guidance else record.tick
                return [self._made(site, None, tick, outputs, guidance)._replace(site_stage=stage)]
        return []

    def _made(
        self,
        site: str,
        shard: int | None,
        tick: int,
        outputs: list[Output],
        words: Sequence[TrackReport | SiteFeedback],
    ) -> StageOutput:
        shards = self._books.shards[site]
        letters = [serialize(site, shards, word) for word in words]
        if letters:
            self._books.last_words[f"{shard}/{site}"] = letters
        if outputs:
            letters = [serialize(site, shards, Publications(shard, tick, publications(site, outputs))), *letters]
        for output in outputs:
            if isinstance(output, Event) and output.detail:
                log.warning("%s: %s", site, output.detail)
        return StageOutput(site, tick, outputs, letters)

    def _track(self, site: str, shard: int) -> TrackStage:
        if (site, shard) not in self._tracks:
            sites, model_of, method = self._setup
            self._tracks[site, shard] = TrackStage(sites[site], model_of(site), shard, method)
            self._tracks[site, shard].degrade(self._easing)
        return self._tracks[site, shard]

    def _site_stage(self, site: str) -> SiteStage:
        if site not in self.site_stages:
            setup = self._setup
            self.site_stages[site] = SiteStage(setup.sites[site], setup.model_of(site), self._books.shards[site])
        return self.site_stages[site]

    def _drop(self, cause: str, warning: str, count: int = 1) -> None:
        self._dropped[cause] += count
        if warning not in self._warned and len(self._warned) < 100:
            self._warned.add(warning)
            log.warning(warning)
