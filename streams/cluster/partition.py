"""Runs the stages of one Kafka partition, without I/O: consumed records go in, and records to produce come out.

A partition's checkpoint includes the offsets that it has reached, so state and offsets can never disagree.
"""

import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from functools import partial
from typing import NamedTuple, TypeVar

from msgspec import Struct, field

from aisleway.errors import InputError, NewerVersionError
from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.messages import Event, Output
from aisleway.site.records import Site
from localizers.radio_model import RadioModel
from streams.cluster.chunks import ChunkAssembler
from streams.cluster.layout import BATCHES, GUIDANCE, REPORTS, TopicLayout
from streams.cluster.model_switch import LoadModel, ModelSource, SwitchingShard, SwitchingSite, SwitchState
from streams.cluster.serialization import (
    Envelope,
    LearnerReport,
    ModelNotice,
    ModelReference,
    ProducerRecord,
    Publications,
    deserialize,
    serialize,
)
from streams.mqtt.outbox import publications
from streams.overload.shedding import LoadShedder
from streams.stages.records import IngestBatch, SiteFeedback, TrackReport
from streams.stages.site.stage import SiteStage
from streams.stages.track.stage import TrackStage

log = logging.getLogger(__name__)

SOURCES = (BATCHES, GUIDANCE, REPORTS)
"""The kinds of topic that a worker consumes."""

_FORM, _VERSION = "partition's checkpoint", 1

T = TypeVar("T")


class WorkerSetup(NamedTuple):
    """The sites, models and method, which must be the same in every worker."""

    sites: Mapping[str, Site]
    model_of: Callable[[str], RadioModel]
    """A function that returns the radio model for a site's id."""
    method: str
    load_model: LoadModel | None = None
    """The loader of learned models. Without it, each site's own model stands in for them."""


class StageOutput(NamedTuple):
    """The result of one stage for one tick: its outputs for the sinks, and the records to send to Kafka."""

    site: str
    tick: int
    outputs: Sequence[Output]
    records: list[ProducerRecord]
    site_stage: SiteStage | None = None
    """The site stage, if this is its result. None for the result of a track stage."""
    is_tick: bool = True
    """False for the learner's status, which is passed on between ticks and is no stage's result."""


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
    early_reports: dict[str, LearnerReport] = {}
    """The learner's latest report on each site whose site stage does not exist yet."""


class _Checkpoint(Struct):
    """The saved form of a partition: its own state, and that of each track stage and site stage."""

    state: _PartitionState = field(name="books")
    tracks: list[tuple[str, int, bytes]]
    site_stages: list[tuple[str, bytes]]
    switches: dict[str, SwitchState] = {}
    """Each stage's model, and the records that wait for another, by `_stage_key`."""


class Partition:
    """Holds the track and site stages whose records go to one partition, and creates each at its first record."""

    def __init__(
        self, setup: WorkerSetup, layout: TopicLayout, dropped: Counter[str], saved: bytes | None = None
    ) -> None:
        """Create a partition, restored from `saved` if given. It counts unusable records in `dropped`, by cause."""
        self._sites: dict[str, SwitchingSite] = {}
        self._tracks: dict[tuple[str, int], SwitchingShard] = {}
        self._setup, self._dropped = setup, dropped
        self._state = _PartitionState(layout.partitions)
        self._warned: set[str] = set()
        self._degradation, self._kept_fraction, self._shedder = 0, 1.0, LoadShedder()
        if saved is not None:
            self._restore(saved, layout)

    @property
    def site_stages(self) -> dict[str, SiteStage]:
        """The site stages that are running, by site. It is safe to read on another thread."""
        return {site: each.stage for site, each in self._sites.copy().items() if each.stage}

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
        if isinstance(envelope.record, LearnerReport):
            if envelope.site in self._sites:
                return self._run(envelope)
            state.early_reports[envelope.site] = envelope.record
            return []
        if (shards := state.shards.setdefault(envelope.site, envelope.shards)) != envelope.shards:
            self._drop(
                "other_shards", f"{envelope.site} has {shards} shards, so records for another number are dropped"
            )
            return []
        return self._run(envelope)

    def resume(self) -> list[StageOutput]:
        """Run the records that have waited for a model. Call it after a restore, and whenever a model has loaded."""
        outputs = [output for site, shard in self._tracks for output in self._run_shard(site, shard)]
        return outputs + [output for site in self._sites for output in self._run_site(site)]

    def save(self) -> bytes:
        """Return a checkpoint of the offsets and of every stage."""
        tracks = [(site, shard, track.save()) for (site, shard), track in self._tracks.items()]
        site_stages = [(site, stage.save()) for site, stage in self._sites.items()]
        switches = {_stage_key(site, shard): track.state for (site, shard), track in self._tracks.items()}
        switches |= {_stage_key(site, None): stage.state for site, stage in self._sites.items()}
        return pack_versioned(_FORM, _VERSION, _Checkpoint(self._state, tracks, site_stages, switches))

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
                self._add_track(site, shard, saved_stage, checkpoint.switches.get(_stage_key(site, shard)))
        for site, saved_stage in checkpoint.site_stages:
            if site in state.shards:
                self._add_site_stage(site, saved_stage, checkpoint.switches.get(_stage_key(site, None)))

    def _run(self, envelope: Envelope) -> list[StageOutput]:
        site, record = envelope.site, envelope.record
        if isinstance(record, IngestBatch) and self._kept_fraction < 1:
            self._shedder.thin(record, self._kept_fraction)
        if isinstance(record, IngestBatch | SiteFeedback):
            track = self._tracks.get((site, record.shard)) or self._add_track(site, record.shard)
            track.state.held.append(envelope)
            return self._run_shard(site, record.shard)
        if isinstance(record, TrackReport | LearnerReport):
            (self._sites.get(site) or self._add_site_stage(site)).state.held.append(envelope)
            return self._run_site(site)
        return []

    def _run_shard(self, site: str, shard: int) -> list[StageOutput]:
        reports = self._tracks[site, shard].run(self._degradation)
        return [self._stage_output(site, shard, r.tick, [*r.positions, *r.events], [(r, None)]) for r in reports]

    def _run_site(self, site: str) -> list[StageOutput]:
        switching = self._sites[site]
        return [
            self._stage_output(site, None, tick, outputs, feedback)._replace(
                site_stage=switching.stage if feedback else None, is_tick=bool(feedback)
            )
            for tick, outputs, feedback in switching.run()
        ]

    def _stage_output(
        self,
        site: str,
        shard: int | None,
        tick: int,
        outputs: list[Output],
        stage_records: Sequence[tuple[TrackReport | SiteFeedback, ModelNotice | None]],
    ) -> StageOutput:
        """Serialize a stage's result for Kafka, keep its report or feedback for resending, and log its warnings."""
        shards = self._state.shards[site]
        records = [serialize(site, shards, record, models) for record, models in stage_records]
        if records:
            self._state.resend_buffer[_stage_key(site, shard)] = records
        if outputs:
            records = [serialize(site, shards, Publications(shard, tick, publications(site, outputs))), *records]
        for output in outputs:
            if isinstance(output, Event) and output.detail:
                log.warning("%s: %s", site, output.detail)
        return StageOutput(site, tick, outputs, records)

    def _add_track(
        self, site: str, shard: int, saved: bytes | None = None, state: SwitchState | None = None
    ) -> SwitchingShard:
        make = partial(TrackStage, self._setup.sites[site], shard=shard, method=self._setup.method)
        track = self._tracks[site, shard] = SwitchingShard(self._model_source(site), make, saved, state)
        return track

    def _add_site_stage(self, site: str, saved: bytes | None = None, state: SwitchState | None = None) -> SwitchingSite:
        make = partial(SiteStage, self._setup.sites[site], shards=self._state.shards[site])
        stage = self._sites[site] = SwitchingSite(self._model_source(site), make, saved, state)
        if early := self._state.early_reports.pop(site, None):
            stage.state.held.append(Envelope(site, 0, early))
        return stage

    def _model_source(self, site: str) -> ModelSource:
        setup = self._setup
        return ModelSource(setup.sites[site], partial(setup.model_of, site), setup.load_model or self._load_own_model)

    def _load_own_model(self, site: str, model: ModelReference | None, build: Callable[[RadioModel], T]) -> Future[T]:
        built: Future[T] = Future()
        built.set_result(build(self._setup.model_of(site)))
        return built

    def _drop(self, cause: str, warning: str, count: int = 1) -> None:
        """Count records that could not be used, and log each distinct warning once."""
        self._dropped[cause] += count
        if warning not in self._warned and len(self._warned) < 100:
            self._warned.add(warning)
            log.warning(warning)


def _stage_key(site: str, shard: int | None) -> str:
    """Return the name of a shard's track stage within a checkpoint, or of the site stage for None."""
    return f"{shard}/{site}"
