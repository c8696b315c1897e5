"""Learns a candidate model from a sample of walks, and judges it against the model in force.

The method is expectation-maximisation with cross-fitting. The walks are split into folds by device. Each round
labels every fold with a model of the other folds' labels. So no walk is ever labelled by a map that it taught, and
cannot confirm its own mistakes. The same held-out labels show whether the candidate is better.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from aisleway.arrays import F64, I64, Bool
from aisleway.site.records import Site
from localizers.learning.coverage import floor_coverage
from localizers.learning.judgement import Comparison, compare, outlying_walks
from localizers.learning.misfit import LINKS
from localizers.radio_model import build_radio_model
from localizers.survey_model import LearningSummary, SurveyModel
from streams.learning.candidates import CandidateFitter, Trial, empty_model, try_model
from streams.learning.labelling import calibrate_on_walks
from streams.learning.walks import Walk, WalkSample

ROUNDS = 6
"""The usual limit on the number of rounds. They end sooner once one no longer lowers the held-out misfit."""

_FOLDS, _FOLDED_S = (2, 6), 12_000
"""The range of the number of folds, and the seconds of walks that all folds' fits may take together. A small sample
gets more folds, since it cannot spare half."""
_FEWEST_WALKS = 2
_FEWEST_DEVICES_TO_SPLIT = 4
"""The number of devices from which the folds are split by device. With fewer, they are split by walk."""
_RADIUS_PER_MEAN_ERROR = 1.71
"""The ratio of the radius that holds nine tenths of a round Gaussian to its mean distance from the centre."""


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
    rounds: int = ROUNDS,
) -> LearningResult:
    """Learn from the sample. `on_progress` is called with each fraction of the work that is done."""
    walks, in_force = sample.walks, in_force or empty_model(site)
    if len(walks) < _FEWEST_WALKS:
        return LearningResult(None, None, f"Nothing was learned: it takes {_FEWEST_WALKS} walks, and there are fewer.")
    fitter = CandidateFitter(site, sample, in_force)
    rounds = rounds if fitter.can_relabel else 1
    before = try_model(site, fitter.model_in_force, fitter.correction_in_force, walks)
    if np.count_nonzero(np.isfinite(before.radius_m)) < _FEWEST_WALKS:
        return LearningResult(None, None, "Nothing was learned: the model in force locates too few of the walks.")
    on_progress(1 / (rounds + 2))

    visitor = np.array([walk.visitor for walk in walks], np.int64)
    held_out = teacher = fitter.first_trial(before)
    for number in range(rounds):
        # Scans that fit no place may only be of a corridor that is not mapped yet, so they stay until the last fit.
        usable = np.isfinite(teacher.radius_m) & ~outlying_walks(teacher.misfits[:, [LINKS]], visitor)
        held_out = _cross_fit(site, sample, fitter, teacher, usable, _folds(walks, visitor, number), number + 1)
        has_settled = number > 0 and not compare(held_out.misfits, teacher.misfits, visitor).is_clear
        teacher = held_out if fitter.can_relabel else teacher
        on_progress((rounds - number if has_settled else 1) / (rounds + 2))
        if has_settled:  # Further rounds would only let the labels wander.
            break

    usable = np.isfinite(teacher.radius_m) & ~outlying_walks(teacher.misfits, visitor)
    judged = usable & _unseen(walks, in_force)
    comparison = compare(held_out.misfits[judged], before.misfits[judged], visitor[judged])
    chosen, earlier = np.flatnonzero(usable), in_force.learned
    coverage = floor_coverage(site, fitter.space, in_force.fingerprints, [teacher.labels[i] for i in chosen])
    summary = LearningSummary(
        until=max(walk.start + walk.seconds for walk in walks) - 1,
        walks=len(chosen),
        seconds=sum(walks[i].seconds for i in chosen),
        coverage=round(max(coverage, earlier.coverage if earlier else 0.0), 3),
        error_m=_error_m(held_out.radius_m[usable]),
        unlearned_error_m=_error_m(fitter.unlearned_radius_m(before)[usable]),
    )
    learned = replace(fitter.fit(chosen, teacher.labels), learned=summary) if comparison.is_clear else None
    on_progress(1 / (rounds + 2))
    return LearningResult(learned, summary, _verdict(comparison, len(np.unique(visitor[~usable]))))


def _cross_fit(
    site: Site, sample: WalkSample, fitter: CandidateFitter, teacher: Trial, usable: Bool, fold: I64, seed: int
) -> Trial:
    """Try each fold's walks on the model that the teacher's labels of the other usable walks give."""
    result, correction = Trial(list(teacher.labels), teacher.misfits.copy(), teacher.radius_m.copy()), None
    for k in range(fold.max() + 1):
        model = build_radio_model(site, fitter.fit(np.flatnonzero(usable & (fold != k)), teacher.labels))
        if k == 0:  # The folds' models are alike, so one calibration serves them all.
            correction = calibrate_on_walks(site, model, sample.walks, sample.links)
        rows = np.flatnonzero(fold == k)
        tried = try_model(site, model, correction, [sample.walks[i] for i in rows], seed)
        result.misfits[rows], result.radius_m[rows] = tried.misfits, tried.radius_m
        for i, labels in zip(rows.tolist(), tried.labels, strict=True):
            result.labels[i] = labels
    return result


def _folds(walks: list[Walk], visitor: I64, number: int) -> I64:
    """Return each walk's fold in the round of this number. Each round splits the devices afresh."""
    folds = np.clip(_FOLDED_S // sum(walk.seconds for walk in walks), *_FOLDS)
    devices, group = np.unique(visitor, return_inverse=True)
    if len(devices) < _FEWEST_DEVICES_TO_SPLIT:
        group = np.arange(len(visitor))
    return np.asarray(np.random.default_rng(number).permutation(group.max() + 1)[group] % folds)


def _unseen(walks: list[Walk], in_force: SurveyModel) -> Bool:
    """Return which walks are newer than all that the model in force learned from, or all of them if too few are."""
    newer = np.array([in_force.learned is None or walk.start > in_force.learned.until for walk in walks])
    return newer if np.count_nonzero(newer) >= _FEWEST_WALKS else np.ones_like(newer)


def _error_m(radius_m: F64) -> float:
    return round(float(np.nanmean(radius_m)) / _RADIUS_PER_MEAN_ERROR, 2)


def _verdict(comparison: Comparison, left_out: int) -> str:
    change = f"{abs(comparison.gain):.0%} {'better' if comparison.gain >= 0 else 'worse'}"
    evidence = f"predicts the readings of walks that it did not learn from {change}"
    aside = f"; it left out {left_out} of the devices, whose readings fit no place" if left_out else ""
    if comparison.is_clear:
        return f"The new model {evidence}, and surely {comparison.least_gain:.0%} better{aside}."
    return f"The model in force stays: the candidate {evidence}, which is no clear gain{aside}."
