"""The thread that does all the learning work of `serve`, in the quiet span of each second."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from aisleway.analytics_messages import LearningStatus
from aisleway.errors import InputError
from aisleway.site.records import Site
from localizers.methods import DEFAULT_METHOD, Maker
from localizers.radio_model import RadioModel
from streams.learning.folder import LearningFolder
from streams.live.learning.settings import LearningSettings
from streams.live.learning.site import SiteLearning
from streams.live.quiet_phase import seconds_until_quiet
from streams.live.runner import Runner
from streams.pipeline import Pipeline

log = logging.getLogger(__name__)

_WARN_AGAIN_S = 3600


class LearningLoop:
    """Learns for all the sites of one `serve`, with one run of the learner at a time. No failure here ends `serve`."""

    def __init__(self, data: Path | None, method: str | Maker, settings: LearningSettings) -> None:
        self._data, self._method, self._settings = data, method, settings
        self._sites: dict[str, SiteLearning] = {}
        self._published: dict[str, LearningStatus] = {}
        self._warned: dict[tuple[str, str], tuple[str, float]] = {}

    def __bool__(self) -> bool:
        return bool(self._sites)

    def add_site(self, site: Site, configured: RadioModel, configured_path: Path | None) -> RadioModel:
        """Read a site's shelf and sample, and return the model that it starts with.

        A site that does not learn has its stored sample deleted, since nothing would bound its age.
        """
        if self._data is None:
            return configured
        folder = LearningFolder.of_site(self._data, site.id)
        may_use_learned = self._method == DEFAULT_METHOD and site.calibration != "off"
        if not (may_use_learned and site.learns):
            if not folder.path.is_dir():
                return configured
            with self._warning_of_failure(site.id, "deleting the sample"), folder.locked():
                folder.discard_sample()
        if not may_use_learned:
            return configured
        learning = SiteLearning(site, folder, configured, configured_path, self._settings, time.time())
        self._sites[site.id] = learning
        if learning.models.served.number:
            _log_model(learning)
        return learning.models.served.radio_model

    def attach(self, pipelines: Mapping[str, Pipeline]) -> None:
        """Have the pipelines' batches sampled."""
        for site, learning in self._sites.items():
            if learning.site.learns:
                pipelines[site].on_batch = learning.sample.queue

    def run(self, pipelines: Mapping[str, Pipeline], runner: Runner, stop: threading.Event) -> None:
        """Step every site once a second until `stop` is set. Then end the learner, and store the samples."""

        def give_way() -> None:
            stop.wait(seconds_until_quiet())

        try:
            while not stop.wait(seconds_until_quiet(anew=True)):
                for site, learning in self._sites.items():
                    self._step(learning, pipelines[site], runner, give_way)
                self._start_due_run(give_way)
        finally:
            for site, learning in self._sites.items():
                learning.end_run()
                with self._warning_of_failure(site, "storing the sample"):
                    learning.sample.take_queued(give_way)
                    if learning.sample.has_changed():
                        learning.sample.store(give_way)

    def _step(self, learning: SiteLearning, pipeline: Pipeline, runner: Runner, give_way: Callable[[], None]) -> None:
        """Do one second's work for a site. Each part goes on if another fails."""
        site, was_discarded = learning.site.id, False
        with self._warning_of_failure(site, "watching for `forget`"):
            was_discarded = learning.obey_discard()
        with self._warning_of_failure(site, "sampling"):
            learning.sample.take_queued(give_way)
        with self._warning_of_failure(site, "storing the sample"):
            learning.store_if_due(time.time(), give_way)
        with self._warning_of_failure(site, "storing the model"):
            learning.collect_run(time.time())
        with self._warning_of_failure(site, "loading the model"):
            give_way()
            if learning.follow_shelf(time.time()):
                give_way()
                prepared = pipeline.prepare(learning.models.served.radio_model)
                give_way()
                runner.call_soon(partial(pipeline.adopt, prepared))
                _log_model(learning)
        status, last = learning.status(time.time()), self._published.get(site)
        if (
            last is None
            or was_discarded
            or abs(status.t - last.t) >= self._settings.status_every_s
            or replace(status, t=last.t, walks=last.walks, seconds=last.seconds) != last
        ):
            self._published[site] = status
            runner.publish_soon(site, status)

    def _start_due_run(self, give_way: Callable[[], None]) -> None:
        """Start a run for the due site that has waited longest, unless one is under way."""
        due = [each for each in self._sites.values() if each.is_due(time.time())]
        if due and not any(each.run for each in self._sites.values()):
            learning = min(due, key=lambda each: each.started_at)
            with self._warning_of_failure(learning.site.id, "starting the learner"):
                learning.start_run(time.time(), give_way)

    @contextmanager
    def _warning_of_failure(self, site: str, work: str) -> Iterator[None]:
        """Turn an exception into a warning, which is repeated only hourly. Positions matter more than learning."""
        try:
            yield
        except Exception as error:
            cause, at = self._warned.get((site, work), ("", 0.0))
            if cause != str(error) or time.monotonic() - at > _WARN_AGAIN_S:
                self._warned[site, work] = (str(error), time.monotonic())
                log.warning("%s: %s failed: %s", site, work, error, exc_info=not isinstance(error, InputError))


def _log_model(learning: SiteLearning) -> None:
    number = learning.models.served.number
    log.info("%s: %s is in force", learning.site.id, f"learned model {number}" if number else "the configured model")
