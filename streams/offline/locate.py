"""Drives a pipeline from recordings, as fast as it can run."""

import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from aisleway.errors import InputError
from aisleway.files.recordings import read_recordings
from aisleway.messages import Output
from streams.monitoring.problem_log import loggable_topic
from streams.pipeline import Pipeline
from streams.stages import tally

log = logging.getLogger(__name__)


def run_recordings(
    pipeline: Pipeline, recordings: Sequence[Path], on_progress: Callable[[int], None] | None = None
) -> Iterator[list[Output]]:
    """Feed recordings to a pipeline, and yield its outputs a tick or a few at a time, until every device is gone.

    Raises InputError if the site has no anchors and no model, or if no message was usable.
    """
    if not pipeline.can_locate:
        site = pipeline.site.id
        raise InputError(f"the site {site} has no anchors and no model: list anchors, or run `aisleway calibrate`")
    topic = None
    for message in read_recordings(recordings, on_progress):
        topic = message.topic
        if outputs := pipeline.accept(message):
            yield outputs
    yield pipeline.finish()
    if not pipeline.tally[tally.MESSAGE_ACCEPTED]:
        found = "the recordings are empty"
        if topic is not None:
            found = f"the last topic was {loggable_topic(pipeline.site, topic)!r}"
        raise InputError(f"no usable message is for the site {pipeline.site.id}; {found}")


def log_tally(pipeline: Pipeline) -> None:
    """Log what became of the readings, and warn if messages were rejected or no device was tracked."""
    counts = pipeline.tally
    log.info("readings: %s", ", ".join(f"{n:,} {outcome}" for outcome, n in tally.by_outcome(counts).items()))
    if rejected := tally.by_outcome(counts, "message")["rejected"]:
        log.warning("%s messages could not be used", f"{rejected:,}")
    if not counts[tally.APPLIED_TO_TRACK]:
        causes = [(n, key.split("/")[2]) for key, n in counts.items() if key.startswith("reading/")]
        cause = f"; most readings are: {max(causes)[1].replace('_', ' ')}" if causes else ""
        log.warning("no device was tracked%s", cause)
