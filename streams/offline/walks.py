"""Reads recordings into a walk sample, through the ingest stage and the sampler that run live."""

from collections.abc import Callable, Sequence
from pathlib import Path

from aisleway.files.recordings import read_recordings
from aisleway.pseudonyms import without_pseudonyms
from aisleway.site.records import Site
from localizers.radio_model import RadioModel
from streams.learning.sampling import SampleLimits, WalkSampler
from streams.learning.walks import WalkSample
from streams.monitoring.problem_log import ProblemLog
from streams.stages.ingest.stage import IDLE_TICKS, IngestStage


def load_walks(
    site: Site, model: RadioModel, recordings: Sequence[Path], on_progress: Callable[[int], None] | None = None
) -> WalkSample:
    """Return every walk in the recordings that has readings of the site's anchors or of the model's emitters."""
    site = without_pseudonyms(site)
    ingest, problems = IngestStage(site, mapped=model.source_index), ProblemLog()
    sampler = WalkSampler(site, model.source_index, SampleLimits.unlimited())
    for message in read_recordings(recordings, on_progress):
        for batch in ingest.accept(message):
            sampler.accept(batch)
        if ingest.problems:
            problems.drain(ingest.problems, message.arrival)
    for batch in ingest.advance((ingest.tick or 0) + IDLE_TICKS):
        sampler.accept(batch)
    return sampler.sample()
