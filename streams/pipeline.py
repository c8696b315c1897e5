"""One site's stages joined in memory. `locate` drives this from recordings, and `serve` from the broker."""

import logging
from collections import Counter, deque

from msgspec import Struct

from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.messages import Event, Message, Output
from aisleway.site.records import Site
from localizers.methods import DEFAULT_METHOD, Maker
from localizers.radio_model import RadioModel
from streams.monitoring.problem_log import ProblemLog
from streams.stages.ingest.stage import IDLE_TICKS, IngestStage
from streams.stages.records import IngestBatch, SiteFeedback
from streams.stages.site.stage import SiteStage
from streams.stages.track.stage import TrackStage

log = logging.getLogger(__name__)

_STATE_FORM, _STATE_VERSION = "pipeline checkpoint", 1


class _Checkpoint(Struct):
    ingest: bytes
    tracks: list[bytes]
    site: bytes


class Pipeline:
    """Not thread-safe. The number of shards changes no result; it is there to show that."""

    def __init__(
        self, site: Site, model: RadioModel, method: str | Maker = DEFAULT_METHOD, seed: int = 0, shards: int = 1
    ) -> None:
        self.site = site
        self.can_locate = bool(model.source_index)
        """A site that waits for its survey, with no anchors and no model, runs but gives no positions."""
        self._ingest = IngestStage(site, shards, model.source_index)
        self._tracks = [TrackStage(site, model, shard, method, seed) for shard in range(shards)]
        self._site_stage = SiteStage(site, model, shards)
        self._problems = ProblemLog()

    @property
    def tally(self) -> Counter[str]:
        """What has become of every message and reading, up to the last closed tick."""
        return self._site_stage.tally

    @property
    def devices(self) -> int:
        return self._site_stage.devices

    @property
    def tick(self) -> int | None:
        """The open tick."""
        return self._ingest.tick

    def accept(self, message: Message) -> list[Output]:
        """Take one message, in order of arrival."""
        batches = self._ingest.accept(message)
        return self._run(batches, message.arrival) if batches or self._ingest.problems else []

    def advance(self, now: float) -> list[Output]:
        """Everything that arrived before `now` has been given to `accept`."""
        return self._run(self._ingest.advance(now), now)

    def classify_pending(self) -> None:
        """Sort what has come so far, which leaves less to do when the tick closes. No position changes."""
        for batch in self._ingest.flush():
            self._tracks[batch.shard].accept(batch)

    def expect_backlog(self, now: float) -> None:
        """See `IngestStage.expect_backlog`."""
        self._ingest.expect_backlog(now)

    def degrade(self, level: int) -> None:
        """See `TrackStage.ease`."""
        for track in self._tracks:
            track.degrade(level)

    def finish(self) -> list[Output]:
        """No more messages will come: run on until every device is gone."""
        return self.advance((self._ingest.tick or 0) + IDLE_TICKS)

    def save(self) -> bytes:
        """The exact state, with all that `accept` has taken."""
        self.classify_pending()
        checkpoint = _Checkpoint(self._ingest.save(), [t.save() for t in self._tracks], self._site_stage.save())
        return pack_versioned(_STATE_FORM, _STATE_VERSION, checkpoint)

    def restore(self, saved: bytes) -> None:
        checkpoint = unpack_versioned(_STATE_FORM, _STATE_VERSION, saved, _Checkpoint)
        self._ingest.restore(checkpoint.ingest)
        for track, state in zip(self._tracks, checkpoint.tracks, strict=True):
            track.restore(state)
        self._site_stage.restore(checkpoint.site)

    def _run(self, batches: list[IngestBatch], now: float) -> list[Output]:
        if self._ingest.problems:
            self._problems.drain(self._ingest.problems, now)
        outputs: list[Output] = []
        if not batches:
            return outputs
        records: deque[IngestBatch | SiteFeedback] = deque(batches)
        while records:
            record = records.popleft()
            for report in self._tracks[record.shard].accept(record):
                answer = self._site_stage.accept(report)
                records.extendleft(reversed(answer.guidance))
                outputs += report.positions
                for output in (*report.events, *answer.outputs):
                    outputs.append(output)
                    if isinstance(output, Event) and output.detail:
                        log.warning("%s: %s", self.site.id, output.detail)
        return outputs
