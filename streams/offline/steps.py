"""Extracts the steps from recordings of any site. They pass through ingest, so they are what a tracker would get."""

import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from msgspec import Struct

from aisleway.files.recordings import read_recordings
from aisleway.site.plan import Plan
from aisleway.site.records import Floor, Site
from aisleway.topics import parse_topic
from localizers.reckoning.gait import HEADING, LENGTH, UNKNOWN, T
from streams.monitoring.problem_log import ProblemLog
from streams.stages.ingest.stage import IngestStage
from streams.stages.records import IngestBatch
from streams.stages.track.steps import StepCollector

log = logging.getLogger(__name__)


class DeviceStep(Struct, omit_defaults=True, kw_only=True):
    """One step of one device, with its length in metres, and its heading in degrees if that is known."""

    t: float
    device: str
    heading: float | None = None
    length: float


def recorded_steps(
    recordings: Sequence[Path], on_progress: Callable[[int], None] | None = None
) -> Iterator[list[DeviceStep]]:
    """Yield the steps in the recordings, a tick or a few at a time. No site folder is needed."""
    sites: dict[str, tuple[IngestStage, StepCollector]] = {}
    problems, motions = ProblemLog(), 0

    def steps_in(batches: list[IngestBatch], collector: StepCollector) -> list[DeviceStep]:
        nonlocal motions
        motions += sum(len(batch.motions) for batch in batches)
        return [
            DeviceStep(
                t=round(step[T], 3),
                device=device,
                heading=None if step[HEADING] == UNKNOWN else round(step[HEADING], 1) % 360,
                length=round(step[LENGTH], 3),
            )
            for batch in batches
            for device, steps in collector.accept(batch.motions, batch.tick)
            for step in steps.tolist()
        ]

    for message in read_recordings(recordings, on_progress):
        site = topic.site if (topic := parse_topic(message.topic)) else ""
        if site not in sites:
            sites[site] = (IngestStage(Site(site, (Floor("1", Plan()),)), mapped=()), StepCollector())
        ingest, collector = sites[site]
        if batches := ingest.accept(message):
            problems.drain(ingest.problems, message.arrival)
            yield steps_in(batches, collector)
    for ingest, collector in sites.values():
        problems.drain(ingest.problems, ingest.arrival)
        yield steps_in(ingest.flush(), collector)
    if not motions:
        log.warning("the recordings hold no `imu` or `steps` message")
