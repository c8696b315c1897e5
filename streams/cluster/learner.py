"""The learner of a chain, which samples its sites' walks from Kafka, learns from them, and publishes better models.

It keeps nothing on disk. Its samples are read again from `batches` at each start, and its models are in Kafka.
"""

import asyncio
import logging
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from aisleway.errors import InputError, os_cause
from aisleway.site.records import Site
from streams.cluster.batch_reader import BatchReader
from streams.cluster.learning_site import SAMPLE_LIMITS, LearningSite
from streams.cluster.model_topics import ModelTopics, open_consumer
from streams.cluster.process import ClusterProcess
from streams.cluster.serialization import LearnerReport, serialize
from streams.learning.background import BackgroundRun, Learner
from streams.learning.schedule import ScheduleSettings

log = logging.getLogger(__name__)

_REPORT_EVERY_S = 60.0
"""The interval at which each site's model and status are sent. A repeat makes up for a crash before the first."""
_POLL_S = 0.2


@dataclass(frozen=True)
class LearnerOptions:
    """The settings of `aisleway learner`."""

    learner: Learner
    model: Path | None = None
    once: bool = False
    """Whether to learn once from the walks that Kafka holds, and then exit."""
    schedule: ScheduleSettings = field(default_factory=ScheduleSettings)


class ChainLearner:
    """Learns for one site at a time, in a child process, while it goes on sampling for all of them."""

    def __init__(self, sites: Sequence[Site], options: LearnerOptions) -> None:
        self._options = options
        self._sites = {site.id: LearningSite(site, options.model, options.schedule) for site in sites if site.learns}
        self._reported_at = -math.inf
        for site in sites:
            if not site.learns:
                log.info("%s: site.yaml turns learning off", site.id)

    async def run(self, process: ClusterProcess) -> None:
        """Learn until the process is asked to stop, or for one round with `once`."""
        layout, self._producer = await process.connect(with_models=True)
        self._topics = ModelTopics(process.kafka, layout, self._producer, self._sites)
        await self._report()
        async with open_consumer(process.kafka) as consumer:
            sites = self._sites
            reader = BatchReader(
                consumer, layout, sites, SAMPLE_LIMITS.max_age_s, lambda site, batch: sites[site].accept(batch)
            )
            process.metrics.watch("kafka_lag_records", reader.lag)
            process.metrics.watch("dropped_total", lambda: {("damaged_record",): reader.dropped})
            if self._options.once:
                await self._learn_once(reader)
                return
            tasks = [process.start(work(reader)) for work in (_keep_reading, self._keep_learning) if sites]
            await process.serve(lambda: "ready" if self._producer.is_connected else "no_kafka")
            for task in tasks:
                task.cancel()

    async def _learn_once(self, reader: BatchReader) -> None:
        while not reader.has_caught_up:
            await reader.poll()
        failed = []
        for site in self._sites.values():
            if site.is_paused(time.time()):
                log.info("%s: learning is paused, because a model was taken back in the last day", site.id)
            elif not await self._learn(site):
                failed.append(site.id)
        if failed:
            raise InputError(f"the learner failed for {', '.join(failed)}")

    async def _keep_learning(self, reader: BatchReader) -> None:
        while True:
            for site in self._sites.values():
                if reader.has_caught_up and site.is_due(time.time()):
                    await self._learn(site)
            await self._pause()

    async def _pause(self) -> None:
        """Wait a moment, and send the reports if they are due."""
        await asyncio.sleep(_POLL_S)
        if time.monotonic() - self._reported_at >= _REPORT_EVERY_S:
            await self._report()

    async def _learn(self, site: LearningSite) -> bool:
        """Run the learner for one site, and publish what comes of it. Return False if the run failed."""
        job, began_from = await site.start_job(self._options.learner, self._topics, time.time()), site.index.in_force
        try:
            run = BackgroundRun(job)
        except OSError as error:
            outcome, failure = None, f"could not be started: {os_cause(error)}"
        else:
            while not run.is_done:
                await self._pause()
            outcome, failure = run.outcome, run.failure
        stored = None
        if outcome and outcome.model:
            stored = await self._topics.write_model(site.id, outcome.model, site.basis)
        await self._topics.refresh()
        await site.follow(self._topics)
        if site.index.in_force != began_from:
            log.info("%s: the model in force changed during a run, so its result is dropped", site.id)
            return True
        site.record(outcome, failure, stored, time.time())
        await self._topics.write_index(site.id, site.index)
        await self._report()
        return outcome is not None

    async def _report(self) -> None:
        """Tell each site stage which model should be in force, and give it the status to publish."""
        await self._topics.refresh()
        for site in self._sites.values():
            await site.follow(self._topics)
            self._producer.send([serialize(site.id, 0, LearnerReport(site.index.in_force, site.status(time.time())))])
        await self._producer.flush()
        self._reported_at = time.monotonic()


async def go_back(site: Site, process: ClusterProcess) -> None:
    """Take a site's learned model out of force, tell the workers, and print which model holds instead."""
    layout, producer = await process.connect(with_models=True)
    topics = ModelTopics(process.kafka, layout, producer, [site.id])
    await topics.refresh()
    index = topics.index(site.id)
    index.go_back(time.time())
    await topics.write_index(site.id, index)
    producer.send([serialize(site.id, 0, LearnerReport(index.in_force))])
    await producer.flush()
    name = f"the learned model {index.in_force.name}" if index.in_force else "its own model"
    print(f"{site.id} goes back to {name}, and learns nothing for a day.", flush=True)


async def _keep_reading(reader: BatchReader) -> None:
    while True:
        await reader.poll()
        await asyncio.sleep(0)  # With a backlog, the consumer answers without letting other tasks run.
