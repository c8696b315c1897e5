"""Learners whose result is known beforehand, for testing what surrounds the real one, and a sample to give them."""

import os
import threading
from pathlib import Path

from localizers.survey_model import LearningSummary, SurveyedSource, SurveyModel
from streams.learning.learner import LearningResult
from streams.learning.sampling import SampleLimits, WalkSampler
from streams.stages.ingest.stage import IngestStage
from tests.streams.learning.batches import heard_in_room

STARTED_VARIABLE = "STAND_IN_STARTED"


def summary(walks=1, seconds=60, error_m=1.5):
    return LearningSummary(1_800_000_000, walks, seconds, 0.5, error_m, 2.0)


def lopsided_model(site, figures=None):
    """Return a model in which `sw` is loud and `ne` faint, so that equal readings put a phone near `ne`."""
    level_db = {"sw": -51.0, "ne": -67.0}
    anchors = [SurveyedSource(a.id, a.floor, a.x, a.y, level_db.get(a.id, -59.0), 2.0, []) for a in site.anchors]
    return SurveyModel(site.id, -59.0, 2.0, anchors, learned=figures or summary())


def finds_better(site, sample, in_force):
    print("What a learner prints must not spoil its answer.")
    error_m = in_force.learned.error_m / 2 if in_force and in_force.learned else 1.5
    figures = summary(len(sample.walks), sum(walk.seconds for walk in sample.walks), error_m)
    return LearningResult(lopsided_model(site, figures), figures, "It is better.")


def finds_no_better(site, sample, in_force):
    return LearningResult(None, summary(), "It is no better.")


def crashes(site, sample, in_force):
    raise MemoryError("no room for the grid")


def never_ends(site, sample, in_force):
    if path := os.environ.get(STARTED_VARIABLE):
        Path(path).symlink_to(str(os.getpid()))
    threading.Event().wait()


def sampler_after(site, start, seconds=60):
    """Return a sampler that has recorded one phone in the room."""
    ingest, sampler = IngestStage(site, mapped=()), WalkSampler(site, (), SampleLimits())
    for second in range(seconds + 1):
        for batch in ingest.accept(heard_in_room(start + second)):
            sampler.accept(batch)
    return sampler
