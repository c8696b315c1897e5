"""Joins one site's stages in memory. `locate` drives the pipeline from recordings, and `serve` from the broker."""

import logging
from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

from msgspec import Struct

from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.messages import Event, Message, Output
from aisleway.site.records import Site
from localizers.methods import DEFAULT_METHOD, Maker
from localizers.radio_model import RadioModel
from streams.monitoring.problem_log import ProblemLog
from streams.stages.ingest.stage import IDLE_TICKS, IngestStage
from streams.stages.records import IngestBatch, SiteFeedback
from streams.stages.site.stage import PreparedCalibration, SiteStage
from streams.stages.track.prepared import PreparedLocalizer
from streams.stages.track.stage import TrackStage

log = logging.getLogger(__name__)

_STATE_FORM, _STATE_VERSION = "pipeline checkpoint", 1


class _Checkpoint(Struct):
    """The saved state of every stage in a pipeline."""

    ingest: bytes
    tracks: list[bytes]
    site: bytes


class PreparedModel(NamedTuple):
    """A radio model with everything that one pipeline's stages need of it. It can be adopted once."""

    model: RadioModel
    localizers: list[PreparedLocalizer]
    calibration: PreparedCalibration


class Pipeline:
    """Runs one site's ingest, track and site stages in one process: messages go in, and outputs come out.

    Not thread-safe, except for `prepare`. The number of shards changes no result; the parameter exists so that this can
    be tested.
    """

    def __init__(
        self, site: Site, model: RadioModel, method: str | Maker = DEFAULT_METHOD, seed: int = 0, shards: int = 1
    ) -> None:
        self.site = site
        self.can_locate = bool(model.source_index)
        """Whether the site has anchors or a radio map. Without either, the pipeline runs but gives no positions."""
        self.on_batch: Callable[[IngestBatch], None] | None = None
        """A function that is called with each of ingest's batches, before it is tracked. It must not change them."""
        self._ingest = IngestStage(site, shards, mapped=model.source_index)
        self._tracks = [TrackStage(site, model, shard, method, seed) for shard in range(shards)]
        self._site_stage = SiteStage(site, model, shards)
        self._problems = ProblemLog()

    @property
    def tally(self) -> Counter[str]:
        """The counts of what became of every message and reading, up to the last closed tick."""
        return self._site_stage.tally

    @property
    def devices(self) -> int:
        """The number of devices that were being tracked at the last closed tick."""
        return self._site_stage.devices

    @property
    def tick(self) -> int | None:
        """The open tick. Every earlier one is closed."""
        return self._ingest.tick

    def accept(self, message: Message) -> list[Output]:
        """Process one message, in order of arrival, and return the outputs of the ticks that it closes."""
        batches = self._ingest.accept(message)
        return self._run(batches, message.arrival) if batches or self._ingest.problems else []

    def advance(self, now: float) -> list[Output]:
        """Close the ticks that are over at `now`, and return their outputs.

        Every message that arrived before `now` must have been given to `accept`.
        """
        return self._run(self._ingest.advance(now), now)

    def classify_pending(self) -> None:
        """Classify the readings so far, which leaves less to do when the tick closes. No position changes."""
        for batch in self._ingest.flush():
            if self.on_batch:
                self.on_batch(batch)
            self._tracks[batch.shard].accept(batch)

    def expect_backlog(self, now: float) -> None:
        """Prepare for messages that waited in the broker, as `IngestStage.expect_backlog` describes."""
        self._ingest.expect_backlog(now)

    def degrade(self, level: int) -> None:
        """Set how much accuracy the track stages give up for speed under overload. See `TrackStage.degrade`."""
        for track in self._tracks:
            track.degrade(level)

    def prepare(self, model: RadioModel) -> PreparedModel:
        """Build what `adopt` needs of a model. This is slow, and safe on another thread while the pipeline runs.

        Raise NotApplicableError if the pipeline's method cannot use the model.
        """
        return PreparedModel(model, [track.prepare(model) for track in self._tracks], self._site_stage.prepare(model))

    def adopt(self, prepared: PreparedModel) -> None:
        """Use a model from the next tick that runs. Every device keeps its track."""
        self.can_locate = bool(prepared.model.source_index)
        self._ingest.set_mapped(prepared.model.source_index)
        correction = self._site_stage.adopt(prepared.calibration)
        for track, localizer in zip(self._tracks, prepared.localizers, strict=True):
            track.adopt(localizer, correction)

    def finish(self) -> list[Output]:
        """Run on after the last message until every device is gone, and return the remaining outputs."""
        return self.advance((self._ingest.tick or 0) + IDLE_TICKS)

    def save(self) -> bytes:
        """Return a checkpoint of the exact state, which includes every message given to `accept`."""
        self.classify_pending()
        checkpoint = _Checkpoint(self._ingest.save(), [t.save() for t in self._tracks], self._site_stage.save())
        return pack_versioned(_STATE_FORM, _STATE_VERSION, checkpoint)

    def restore(self, saved: bytes) -> None:
        """Resume from a checkpoint that `save` made with the same number of shards, under this model or another."""
        checkpoint = unpack_versioned(_STATE_FORM, _STATE_VERSION, saved, _Checkpoint)
        self._ingest.restore(checkpoint.ingest)
        for track, state in zip(self._tracks, checkpoint.tracks, strict=True):
            track.restore(state)
        self._site_stage.restore(checkpoint.site)

    def _run(self, batches: list[IngestBatch], now: float) -> list[Output]:
        """Log ingest's problems, pass its batches through the track and site stages, and return the outputs."""
        if self._ingest.problems:
            self._problems.drain(self._ingest.problems, now)
        outputs: list[Output] = []
        if not batches:
            return outputs
        if self.on_batch:
            for batch in batches:
                self.on_batch(batch)
        records: deque[IngestBatch | SiteFeedback] = deque(batches)
        while records:
            record = records.popleft()
            for report in self._tracks[record.shard].accept(record):
                site_output = self._site_stage.accept(report)
                records.extendleft(reversed(site_output.feedback))
                outputs += report.positions
                for output in (*report.events, *site_output.outputs):
                    outputs.append(output)
                    if isinstance(output, Event) and output.detail:
                        log.warning("%s: %s", self.site.id, output.detail)
        return outputs
