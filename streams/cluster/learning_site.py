"""One site within a chain's learner: its sample of walks, its schedule, and its index of models."""

import logging
import time
from pathlib import Path

from aisleway.analytics_messages import LearningStatus
from aisleway.errors import InputError
from aisleway.site.records import Site
from localizers.radio_model import load_radio_model
from localizers.survey_model import decode_model
from streams.cluster.model_topics import ModelIndex, ModelTopics, StoredModel, read_own_model
from streams.cluster.serialization import ModelReference
from streams.learning.background import Learner, LearningJob, RunOutcome
from streams.learning.basis import basis_digest, layout_digest
from streams.learning.sample_file import encode_sample
from streams.learning.sampling import SampleLimits, WalkSampler
from streams.learning.sampling.limits import DAY_S
from streams.learning.schedule import LearningSchedule, ScheduleSettings
from streams.stages.records import IngestBatch

log = logging.getLogger(__name__)

SAMPLE_LIMITS = SampleLimits(max_age_s=DAY_S)
"""A walk is kept no longer than Kafka keeps its readings. The day's pause after going back outlasts it too."""


class LearningSite:
    """Samples one site's walks, says when to learn from them, and records what came of it."""

    def __init__(self, site: Site, model: Path | None, schedule: ScheduleSettings) -> None:
        """`model` overrides the site's own. Raises InputError if the one that applies cannot be used."""
        self.id = site.id
        self.index = ModelIndex()
        """The site's models, as of the last `follow` or `record`."""
        self._site, self._own_model = site, read_own_model(model or site.model)
        self.basis = basis_digest(site, self._own_model)
        self._own_emitters = frozenset(load_radio_model(site, model).source_index)
        self._sampler = WalkSampler(site, self._own_emitters, SAMPLE_LIMITS)
        self._schedule_settings, self._schedule = schedule, LearningSchedule(schedule)
        self._followed: ModelReference | None = None
        self._heard_at = time.monotonic()

    def accept(self, batch: IngestBatch) -> None:
        self._heard_at = time.monotonic()
        self._sampler.accept(batch)

    def is_paused(self, now: float) -> bool:
        return now < self.index.shelf.paused_until

    def is_due(self, now: float) -> bool:
        """Return whether a run should start. Call it regularly."""
        if self._sampler.recorded_s and time.monotonic() - self._heard_at > self._sampler.max_age_s:
            # The sampler tells age by the batches, and none come while the bridge is down.
            self._sampler.clear()
            self._schedule = LearningSchedule(self._schedule_settings)
        return not self.is_paused(now) and self._schedule.is_due(now, self._sampler.recorded_s)

    async def follow(self, topics: ModelTopics) -> None:
        """Take the index that was last read from Kafka, and let the sampler know the emitters of its model in force."""
        self.index = topics.index(self.id)
        if (shelf := self.index.shelf).basis != self.basis:
            if shelf.in_force:
                log.warning("%s: its anchors, floors or own model have changed, so learning starts again", self.id)
                shelf.changed = time.time()
            shelf.basis, shelf.unlearned_error_m = self.basis, None
            await topics.write_index(self.id, self.index)
        if self.index.in_force != self._followed:
            content = await self._learned_in_force(topics)
            self._followed = self.index.in_force
            self._sampler.known_emitters = self._own_emitters.union(
                decode_model(content).maps.emitters if content else ()
            )

    async def start_job(self, learner: Learner, topics: ModelTopics, now: float) -> LearningJob:
        """Return the job of a run on the sample as it is now."""
        in_force, sampler = await self._learned_in_force(topics) or self._own_model, self._sampler
        self._schedule.record_run(now, sampler.recorded_s)
        log.info("%s: learning from %d walks of %d s in all", self.id, *sampler.size())
        sample = encode_sample(layout_digest(self._site), sampler.walks(), sampler.links())
        return LearningJob(learner, self._site, sample, in_force)

    def record(self, outcome: RunOutcome | None, failure: str, stored: StoredModel | None, now: float) -> None:
        """Enter a run's outcome in `index`, or else why it failed. `stored` says where its model is, if it gave one."""
        shelf = self.index.shelf
        shelf.last_run, shelf.verdict = now, outcome.verdict if outcome else f"The learner {failure}."
        log.log(logging.INFO if outcome else logging.WARNING, "%s: %s", self.id, shelf.verdict)
        if outcome and outcome.summary:
            shelf.unlearned_error_m = outcome.summary.unlearned_error_m
            if stored:
                self.index.add(stored, outcome.summary, now)
                log.info("%s: publishing the learned model %s", self.id, stored.reference.name)

    def status(self, now: float) -> LearningStatus:
        shelf, (walks, seconds) = self.index.shelf, self._sampler.size()
        summary = shelf.in_force.summary if shelf.in_force else None
        return LearningStatus(
            t=float(int(now)),
            changed=shelf.changed,
            coverage=summary.coverage if summary else None,
            error_m=summary.error_m if summary else shelf.unlearned_error_m,
            first_error_m=summary.unlearned_error_m if summary else shelf.unlearned_error_m,
            walks=walks,
            seconds=seconds,
            detail=shelf.verdict,
        )

    async def _learned_in_force(self, topics: ModelTopics) -> bytes | None:
        """Return the file of the learned model in force, if there is one. Any that Kafka has lost is withdrawn."""
        while (shelved := self.index.shelf.in_force) and (reference := self.index.in_force):
            try:
                return await topics.fetch(self.id, reference)
            except InputError as error:
                log.warning("%s: the learned model %s %s", self.id, reference.name, error)
                self.index.shelf.withdraw(shelved.number, "lost", time.time())
                await topics.write_index(self.id, self.index)
        return None
