"""Learns a candidate model from a sample of walks, and judges it against the model in force."""

from collections.abc import Callable
from typing import NamedTuple

from aisleway.site.records import Site
from localizers.survey_model import LearningSummary, SurveyModel
from streams.learning.walks import WalkSample


class LearningResult(NamedTuple):
    """The outcome of one run of the learner."""

    model: SurveyModel | None
    """The learned model if it is clearly better than the model in force, and otherwise None."""
    summary: LearningSummary | None
    """The candidate's figures, whether or not it was better, or None if there were too few walks to make one."""
    verdict: str
    """One sentence that says what was decided and why."""


def learn_model(
    site: Site,
    sample: WalkSample,
    in_force: SurveyModel | None,
    on_progress: Callable[[float], None] = lambda _: None,
) -> LearningResult:
    """Learn from the sample. `on_progress` is called with each fraction of the work that is done."""
    raise NotImplementedError
