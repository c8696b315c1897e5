"""The walk sampler, which takes a site's ingest batches and holds its sample."""

import math
from collections.abc import Container, Iterator

from aisleway.site.records import Site
from streams.learning.sampling.anchor_links import AnchorLinks
from streams.learning.sampling.emitters import UNDECIDED_S, EmitterFilter
from streams.learning.sampling.limits import DAY_S, SampleLimits
from streams.learning.sampling.recorder import ShardRecorder
from streams.learning.sampling.retention import retained
from streams.learning.sampling.selection import SILENCE_S
from streams.learning.walks import Walk, WalkSample
from streams.stages.records import IngestBatch, Readings

_REVIEW_EVERY_S = 30
"""The interval at which the limits are applied to the finished walks. `sample` applies them in any case."""


class WalkSampler:
    """Keeps a sample of one site's walks. The same batches always give the same sample. Not thread-safe."""

    def __init__(self, site: Site, known_emitters: Container[str], limits: SampleLimits) -> None:
        self.known_emitters = known_emitters
        """The emitters on the radio map of the model in force. Replace it when that model changes."""
        self.max_age_s = limits.max_age_s
        """The age at which a walk is dropped."""
        if math.isfinite(limits.max_age_s):
            self.max_age_s = min(limits.max_age_s, site.privacy.keep_positions_days * DAY_S)
        self._site, self._limits = site, limits
        self.clear()

    def clear(self) -> None:
        """Drop every walk, finished or open, and every id that is remembered."""
        self._shards: dict[int, ShardRecorder] = {}
        self._emitters, self._links = EmitterFilter(self._site, self._limits, self._is_known), AnchorLinks()
        self._walks: list[Walk] = []
        self._tick = self._reviewed = self._visitors = self._finished_s = 0
        self._settled_until = -math.inf

    @property
    def recorded_s(self) -> int:
        """The total length of all the walks since `clear`, including open ones and those that were displaced."""
        return self._finished_s + sum(walk.seconds for shard in self._shards.values() for walk in shard.open.values())

    def seconds_before(self, t: float) -> int:
        """Return the seconds of the finished walks that lie before a time."""
        return int(sum(min(walk.seconds, max(0, t - walk.start)) for walk in self._walks))

    def size(self) -> tuple[int, int]:
        """Return the number of walks in the sample and their total length in seconds, at less cost than `sample`."""
        lengths = [walk.seconds for walk in self._walks]
        lengths += (walk.seconds for shard in self._shards.values() for walk in shard.open.values() if walk.seconds)
        excess = sum(lengths) - self._limits.max_seconds
        displaced = 0
        while excess > 0:
            excess -= lengths[displaced]
            displaced += 1
        return len(lengths) - displaced, sum(lengths[displaced:])

    def accept(self, batch: IngestBatch) -> None:
        """Take one batch. Each shard's batches must come in order, but one shard may be far ahead of another."""
        if batch.links:
            self._links.add(batch.links)
        if (shard := self._shards.get(batch.shard)) is None:
            shard = self._shards[batch.shard] = ShardRecorder(self._limits, self._is_known, self._new_visitor)
        for walk in shard.accept(batch, self._places_of(shard)):
            self._finished_s += walk.seconds
            self._emitters.count(walk)
            self._walks.append(walk)
        if batch.closes:
            self.advance(batch.tick)

    def advance(self, now: float) -> None:
        """Let the walks age. The batches do that too, so this is needed only where they may stop coming."""
        self._tick = max(self._tick, int(now))
        if self._tick >= self._reviewed + _REVIEW_EVERY_S and math.isfinite(self.max_age_s):
            self._review()

    def sample(self) -> WalkSample:
        """Return the finished walks and the open ones that are long enough, with the links between anchors."""
        return WalkSample(list(self.walks()), self.links())

    def walks(self) -> Iterator[Walk]:
        """Yield the walks of `sample` one by one, oldest first, for a caller that spreads the work over time."""
        open_walks = [each.to_walk() for shard in self._shards.values() for each in shard.open.values()]
        unfinished = [walk for walk in open_walks if walk]
        for walk in unfinished:
            self._emitters.count(walk)
        self._mark_devices()
        return map(self._emitters.apply, retained([*self._walks, *unfinished], self._limits, self._since))

    def links(self) -> Readings:
        """Return the latest few readings of each link between anchors."""
        return self._links.latest(self._since)

    def restore(self, sample: WalkSample, now: float) -> None:
        """Start again from an earlier `sample`, less what has grown too old. Its devices come back as new visitors."""
        self.clear()
        self._tick = int(now)
        # A walk from the future, left by a clock that was wrong, would never be displaced.
        self._walks = retained((walk for walk in sample.walks if walk.start <= now + 1), self._limits, self._since)
        self._visitors = max((walk.visitor + 1 for walk in self._walks), default=0)
        self._finished_s = sum(walk.seconds for walk in self._walks)
        for walk in self._walks:
            self._emitters.count(walk, are_fixed=True)
        self._links.add(sample.links.take(sample.links.t <= now + 1))

    @property
    def _since(self) -> float:
        return self._tick - self.max_age_s

    def _is_known(self, name: str) -> bool:
        return name in self._site.anchor_index or name in self.known_emitters

    def _new_visitor(self) -> int:
        self._visitors += 1
        return self._visitors - 1

    def _places_of(self, shard: ShardRecorder) -> float:
        """Return how many devices a shard may record: its equal part, so that one that runs ahead cannot take all."""
        most = self._limits.max_devices
        if math.isinf(most):
            return most
        in_others = sum(len(other.open) for other in self._shards.values() if other is not shard)
        return min(math.ceil(most / len(self._shards)), most - in_others)

    def _mark_devices(self) -> None:
        for shard in self._shards.values():
            self._emitters.mark_devices(shard.selector.last_heard.keys())

    def _review(self) -> None:
        """Apply the limits, and remove from memory the ids that the sample will never hold."""
        self._mark_devices()
        previous, self._reviewed = self._reviewed, self._tick
        settled, self._settled_until = self._settled_until, self._tick - UNDECIDED_S + _REVIEW_EVERY_S
        self._walks = retained(self._walks, self._limits, self._since)
        for i, walk in enumerate(self._walks):
            if settled < walk.start <= self._settled_until:
                self._walks[i] = self._emitters.apply(walk)
            elif walk.start + walk.seconds > previous - 2 * SILENCE_S:  # It has ended since the last review.
                self._walks[i] = self._emitters.apply(walk, keep_undecided=True)
        self._emitters.forget(self._tick, self.max_age_s)
