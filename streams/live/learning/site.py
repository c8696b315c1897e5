"""One served site's learning: it samples, starts the learner when that is due, and shelves what is better."""

import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from aisleway.analytics_messages import LearningStatus
from aisleway.errors import InputError, NewerVersionError, os_cause
from aisleway.site.records import Site
from localizers.radio_model import RadioModel
from streams.learning.background import BackgroundRun, LearningJob, RunOutcome
from streams.learning.folder import LearningFolder
from streams.learning.schedule import LearningSchedule
from streams.learning.shelf import ModelShelf
from streams.live.learning.models import ModelFollower
from streams.live.learning.sample import LiveSample
from streams.live.learning.settings import LearningSettings

log = logging.getLogger(__name__)

_OFF = "Learning is off for this site."
_EXPIRY_SLACK_S = 600
"""How long a walk that has grown too old may stay in the file, so that the file is not rewritten for each."""


class _Run(NamedTuple):
    """A run of the learner that is under way, and the time at which it took its sample."""

    process: BackgroundRun
    began: float


class SiteLearning:
    """Holds one site's sample, shelf and schedule. With `learning: off`, it only follows the shelf.

    Its methods raise InputError for a file that cannot be read or written, and may be called again afterwards.
    """

    def __init__(
        self,
        site: Site,
        folder: LearningFolder,
        configured: RadioModel,
        configured_path: Path | None,
        settings: LearningSettings,
        now: float,
    ) -> None:
        self.site = site
        self.run: _Run | None = None
        self.started_at = 0.0
        """The time at which the last run started."""
        self._settings, self._shelf = settings, ModelShelf(folder)
        self.models = ModelFollower(site, self._shelf, configured, configured_path, now)
        self.sample = LiveSample(site, folder, self.models.served.radio_model.source_index, settings.limits)
        self._stored_at = now
        try:
            self.sample.load(now)
        except NewerVersionError:
            raise
        except InputError as error:
            log.warning("%s; sampling starts afresh", error)
        learned_s = self.sample.sampler.seconds_before(self.models.index.last_run)
        self._schedule = LearningSchedule(settings.schedule, settings.limits.max_seconds, learned_s)

    def obey_discard(self) -> bool:
        """Drop the walks and end any run if the stored sample has been discarded. Return whether it was."""
        if not self.sample.is_discarded():
            return False
        self.end_run()
        self.sample.start_afresh()
        self._schedule = LearningSchedule(self._settings.schedule, self._settings.limits.max_seconds)
        log.info("%s: the sample of walks was discarded", self.site.id)
        return True

    def follow_shelf(self, now: float) -> bool:
        """Load the shelf's model in force if it is another, and return whether it was."""
        if changed := self.models.follow(now):
            self.sample.sampler.known_emitters = self.models.served.radio_model.source_index
            self.end_run()  # Its candidate would be judged against a model that is no longer in force.
        return changed

    def store_if_due(self, now: float, give_way: Callable[[], None]) -> None:
        """Store the sample if it has been changed for long, or if the file holds walks that are too old."""
        self.sample.sampler.advance(now)
        waited_s = abs(now - self._stored_at)
        if (waited_s >= self._settings.save_every_s and self.sample.has_changed()) or (
            waited_s >= _EXPIRY_SLACK_S and self.sample.has_expired(now)
        ):
            self._stored_at = now
            self.sample.store(give_way)

    def is_due(self, now: float) -> bool:
        """Return whether a run should start."""
        return self._schedule.is_due(now, self.sample.sampler.recorded_s) and now >= self.models.index.paused_until

    def start_run(self, now: float, give_way: Callable[[], None]) -> None:
        """Store the sample, and start the learner on it."""
        self._schedule.record_run(now, self.sample.sampler.recorded_s)
        self._stored_at = self.started_at = now
        if (content := self.sample.store(give_way)) is None:
            return
        job = LearningJob(self._settings.learner, self.site, content, self.models.served.content)
        try:
            self.run = _Run(BackgroundRun(job, self._settings.lowest_priority), now)
        except OSError as error:
            self._warn_of_failure(f"could not start: {os_cause(error)}")
        else:
            log.info("%s: learning from %d s of walks", self.site.id, self.sample.sampler.size()[1])

    def collect_run(self, now: float) -> None:
        """Shelve the outcome of the run if it is done, or end it if it has taken too long."""
        if (run := self.run) is None:
            return
        if run.process.is_done:
            self.run = None
            if run.process.outcome:
                self._shelve(run.process.outcome, run.began, now)
            else:
                self._warn_of_failure(run.process.failure)
        elif now - run.began > self._settings.give_up_after_s:
            self.end_run()
            self._warn_of_failure(f"was ended after {(now - run.began) / 60:.0f} minutes: the machine may be too busy")

    def end_run(self) -> None:
        """Kill the learner if it is running."""
        if run := self.run:
            self.run = None
            run.process.kill()

    def status(self, now: float) -> LearningStatus:
        """Return the figures of the model that is served, and the size of the sample."""
        index, summary = self.models.index, self.models.served.summary
        walks, seconds = self.sample.sampler.size()
        return LearningStatus(
            t=float(math.floor(now)),
            changed=index.changed,
            coverage=summary.coverage if summary else None,
            error_m=summary.error_m if summary else index.unlearned_error_m,
            first_error_m=summary.unlearned_error_m if summary else index.unlearned_error_m,
            walks=walks,
            seconds=seconds,
            detail=index.verdict if self.site.learns else _OFF,
        )

    def _shelve(self, outcome: RunOutcome, began: float, now: float) -> None:
        """Store a run's verdict, and its model if it has one, unless its sample has been discarded meanwhile."""
        with self._shelf.editing() as index:
            if self.sample.is_discarded():
                return
            index.basis, index.last_run, index.verdict = self.models.basis, began, outcome.verdict
            if outcome.summary:
                index.unlearned_error_m = outcome.summary.unlearned_error_m
                if outcome.model:
                    self._shelf.add(index, outcome.model, outcome.summary, float(math.floor(now)))
        log.info("%s: %s", self.site.id, outcome.verdict)

    def _warn_of_failure(self, cause: str) -> None:
        log.warning("%s: the learner %s; the model in force stays", self.site.id, cause)
