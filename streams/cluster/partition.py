"""Runs the stages of one Kafka partition, without I/O: consumed records go in, and records to produce come out.

A partition's checkpoint includes the offsets that it has reached, so state and offsets can never disagree.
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
"""The kinds of topic that a worker consumes."""

_FORM, _VERSION = "partition's checkpoint", 1


class WorkerSetup(NamedTuple):
    """The sites, models and method, which must be the same in every worker."""

    sites: Mapping[str, Site]
    model_of: Callable[[str], RadioModel]
    """A function that returns the radio model for a site's id."""
    method: str


class StageOutput(NamedTuple):
    """The result of one stage for one tick: its outputs for the sinks, and the records to send to Kafka."""

    site: str
    tick: int
    outputs: Sequence[Output]
    records: list[ProducerRecord]
    site_stage: SiteStage | None = None
    """The site stage, if this is its result. None for the result of a track stage."""


class _PartitionState(Struct):
    """The state of a partition apart from that of its stages."""

    partitions: int
    """The number of partitions that the topics had when this state was created."""
    offsets: dict[str, int] = field(default_factory=lambda: dict.fromkeys(SOURCES, 0))
    """The offset of the next record to read, by kind of topic."""
    assemblers: dict[str, ChunkAssembler] = field(
        name="joiners", default_factory=lambda: {kind: ChunkAssembler() for kind in SOURCES}
    )
    shards: dict[str, int] = {}
    """The number of shards of each site, as its first record gave it."""
    resend_buffer: dict[str, list[ProducerRecord]] = field(name="last_words", default_factory=dict)
    """The latest report or feedback that each stage produced."""


class _Checkpoint(Struct):
    """The saved form of a partition: its own state, and that of each track stage and site stage."""

    state: _PartitionState = field(name="books")
    tracks: list[tuple[str, int, bytes]]
    site_stages: list[tuple[str, bytes]]


class Partition:
    """Holds the track and site stages whose records go to one partition, and creates each at its first record."""

    def __init__(
        self, setup: WorkerSetup, layout: TopicLayout, dropped: Counter[str], saved: bytes | None = None
    ) -> None:
        """Create a partition, restored from `saved` if given. It counts unusable records in `dropped`, by cause."""
        self.site_stages: dict[str, SiteStage] = {}
        self._tracks: dict[tuple[str, int], TrackStage] = {}
        self._setup, self._dropped = setup, dropped
        self._state = _PartitionState(layout.partitions)
        self._warned: set[str] = set()
        self._degradation, self._kept_fraction, self._shedder = 0, 1.0, LoadShedder()
        if saved is not None:
            self._restore(saved, layout)

    @property
    def offsets(self) -> dict[str, int]:
        """A copy of the offset of the next record to read, by kind of topic."""
        return dict(self._state.offsets)

    @property
    def waiting_ticks(self) -> int:
        """The largest number of closed ticks that wait for feedback in any one track stage."""
        return max((track.waiting_ticks for track in self._tracks.values()), default=0)

    @property
    def resend_buffer(self) -> list[ProducerRecord]:
        """Each stage's latest report or feedback, to be sent again after a rebalance.

        The track and site stages wait for each other, so if such a record was lost, this gets them going again.
        """
        return [record for records in self._state.resend_buffer.values() for record in records]

    def degrade(self, level: int, kept_fraction: float = 1.0) -> None:
        """Set the degradation of all present and future track stages, and the fraction of each batch that is kept."""
        self._degradation, self._kept_fraction = level, kept_fraction
        for track in self._tracks.values():
            track.degrade(level)

    def accept(self, kind: str, offset: int, value: bytes) -> list[StageOutput]:
        """Process one Kafka record, and return a result for each tick that it lets a stage finish.

        A record that was already read is ignored, and an unusable one is counted. Raises InputError for a record of a
        later Aisleway.
        """
        state = self._state
        if offset < state.offsets[kind]:
            return []
        if missed := offset - state.offsets[kind]:
            self._drop("skipped_record", f"records of {kind} were skipped; had they outlived their retention?", missed)
        state.offsets[kind] = offset + 1
        try:
            data = state.assemblers[kind].join(value)
            if data is None:
                return []
            envelope = deserialize(data)
        except InputError as error:
            if isinstance(error, NewerVersionError):
                raise InputError(f"a record of {kind} {error}; upgrade the workers before the bridges") from None
            self._drop("damaged_record", f"a record of {kind} {error}")
            return []
        if envelope.site not in self._setup.sites:
            self._drop("unknown_site", f"records of the site {envelope.site} are dropped: give it to every worker")
            return []
        if (shards := state.shards.setdefault(envelope.site, envelope.shards)) != envelope.shards:
            self._drop(
                "other_shards", f"{envelope.site} has {shards} shards, so records for another number are dropped"
            )
            return []
        return self._run(envelope)

    def save(self) -> bytes:
        """Return a checkpoint of the offsets and of every stage."""
        tracks = [(site, shard, track.save()) for (site, shard), track in self._tracks.items()]
        site_stages = [(site, stage.save()) for site, stage in self.site_stages.items()]
        return pack_versioned(_FORM, _VERSION, _Checkpoint(self._state, tracks, site_stages))

    def _restore(self, saved: bytes, layout: TopicLayout) -> None:
        checkpoint = unpack_versioned(_FORM, _VERSION, saved, _Checkpoint)
        state = self._state = checkpoint.state
        if state.partitions != layout.partitions:
            raise InputError(
                f"was made for {state.partitions} partitions, and the topics now have {layout.partitions}; "
                "start another --cluster to change the number"
            )
        for site in state.shards.keys() - self._setup.sites.keys():
            log.warning("the site %s was not given to this worker, so its state is dropped", site)
            del state.shards[site]
        state.resend_buffer = {
            stage: records for stage, records in state.resend_buffer.items() if records[0].site in state.shards
        }
        for site, shard, saved_stage in checkpoint.tracks:
            if site in state.shards:
                self._track(site, shard).restore(saved_stage)
        for site, saved_stage in checkpoint.site_stages:
            if site in state.shards:
                self._site_stage(site).restore(saved_stage)

    def _run(self, envelope: Envelope) -> list[StageOutput]:
        site, record = envelope.site, envelope.record
        if isinstance(record, IngestBatch) and self._kept_fraction < 1:
            self._shedder.thin(record, self._kept_fraction)
        if isinstance(record, IngestBatch | SiteFeedback):
            reports = self._track(site, record.shard).accept(record)
            return [self._stage_output(site, r.shard, r.tick, [*r.positions, *r.events], [r]) for r in reports]
        if isinstance(record, TrackReport):
            stage = self._site_stage(site)
            feedback, outputs = stage.accept(record)
            if feedback or outputs:
                tick = feedback[-1].tick if feedback else record.tick
                return [self._stage_output(site, None, tick, outputs, feedback)._replace(site_stage=stage)]
        return []

    def _stage_output(
        self,
        site: str,
        shard: int | None,
        tick: int,
        outputs: list[Output],
        stage_records: Sequence[TrackReport | SiteFeedback],
    ) -> StageOutput:
        """Serialize a stage's result for Kafka, keep its report or feedback for resending, and log its warnings."""
        shards = self._state.shards[site]
        records = [serialize(site, shards, record) for record in stage_records]
        if records:
            self._state.resend_buffer[f"{shard}/{site}"] = records
        if outputs:
            records = [serialize(site, shards, Publications(shard, tick, publications(site, outputs))), *records]
        for output in outputs:
            if isinstance(output, Event) and output.detail:
                log.warning("%s: %s", site, output.detail)
        return StageOutput(site, tick, outputs, records)

    def _track(self, site: str, shard: int) -> TrackStage:
        if (site, shard) not in self._tracks:
            sites, model_of, method = self._setup
            self._tracks[site, shard] = TrackStage(sites[site], model_of(site), shard, method)
            self._tracks[site, shard].degrade(self._degradation)
        return self._tracks[site, shard]

    def _site_stage(self, site: str) -> SiteStage:
        if site not in self.site_stages:
            setup = self._setup
            self.site_stages[site] = SiteStage(setup.sites[site], setup.model_of(site), self._state.shards[site])
        return self.site_stages[site]

    def _drop(self, cause: str, warning: str, count: int = 1) -> None:
        """Count records that could not be used, and log each distinct warning once."""
        self._dropped[cause] += count
        if warning not in self._warned and len(self._warned) < 100:
            self._warned.add(warning)
            log.warning(warning)
