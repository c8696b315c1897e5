"""Runs localization methods on recordings, and scores their positions against the truth, which they never see."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from rich import box
from rich.table import Table
from rich.text import Text

from aisleway.console import progress
from aisleway.errors import InputError
from aisleway.files.recordings import read_recordings, recording_size
from aisleway.messages import Position
from aisleway.pseudonyms import without_pseudonyms
from aisleway.site.records import Site
from aisleway.site.truth import TruthRow, load_truth, truth_path
from localizers.methods import DEFAULT_METHOD, METHODS, require_steps
from localizers.papers.method import NotApplicableError
from localizers.radio_model import RadioModel
from localizers.scoring import PositionErrors, Score, measure_errors
from streams.offline.locate import run_recordings
from streams.offline.smooth import smoothed_pipeline
from streams.pipeline import Pipeline
from streams.stages.ingest.stage import IngestStage

log = logging.getLogger(__name__)

ALL_METHODS = "all"

Truths = dict[Path, list[TruthRow]]
"""The truth of each recording that has one, by the recording's path."""


class _NoPositionsError(InputError):
    """A method gave no positions that could be compared with the truth."""

    pass


class MethodResult(NamedTuple):
    """One method's positions on all the recordings, with their errors and their score."""

    method: str
    positions: list[Position]
    errors: PositionErrors
    score: Score


def load_truths(site: Site, recordings: Sequence[Path]) -> Truths:
    """Load the truth file beside each recording that has one. Raises InputError if none has."""
    recording_size(recordings)
    truths = {path: load_truth(truth_path(path), site) for path in recordings if truth_path(path).exists()}
    if not truths:
        raise InputError("does not exist, and there is no other truth to score against", truth_path(recordings[0]))
    for path in recordings:
        if path not in truths:
            log.info("%s has no truth beside it, so it is used and not scored", path)
    return truths


@contextmanager
def suppress_repeated_warnings(is_repeat: bool) -> Iterator[None]:
    """Silence the stages' warnings during a repeated run, since they would be the same as in the first."""
    stages = logging.getLogger("streams")
    level = stages.level
    stages.setLevel(logging.ERROR if is_repeat else level)
    try:
        yield
    finally:
        stages.setLevel(level)


def has_motion(site: Site, recordings: Sequence[Path]) -> bool:
    """Return whether any device sends `imu` or `steps` messages. A pipe can be read only once, so it is assumed to."""
    if not all(path.is_file() for path in recordings):
        return True
    ingest = IngestStage(without_pseudonyms(site), mapped=())
    for message in read_recordings(recordings):
        if any(batch.motions for batch in ingest.accept(message)):
            return True
    return any(batch.motions for batch in ingest.flush())


def evaluate_methods(
    site: Site,
    model: RadioModel,
    methods: Sequence[str],
    seed: int,
    recordings: Sequence[Path],
    truths: Truths,
    smooth: bool = False,
) -> list[MethodResult]:
    """Run and score each method. All are checked against the site and the recordings before the first runs.

    A method that does not apply is an error if it was named, and is skipped if only `all` asked for it.
    """
    site = without_pseudonyms(site)
    named = dict.fromkeys(one for method in methods for one in (METHODS if method == ALL_METHODS else (method,)))
    if smooth and list(named) != [DEFAULT_METHOD]:
        raise InputError(f"--smooth works with the method {DEFAULT_METHOD} only, not with {', '.join(methods)}")
    if smooth:
        smoothed = smoothed_pipeline(site, model, DEFAULT_METHOD, seed, recordings)
        return [_evaluate(DEFAULT_METHOD, smoothed, recordings, truths)]
    pipelines, sends_motion = {}, cache(partial(has_motion, site, recordings))
    for method in named:
        try:
            pipeline = Pipeline(site, model, method, seed)
            require_steps(method, sends_motion)
            pipelines[method] = pipeline
        except NotApplicableError as error:
            if method in methods:
                raise
            log.warning("skipped: %s", error)
    results: list[MethodResult] = []
    for method in list(pipelines):
        try:
            with suppress_repeated_warnings(bool(results)):
                results.append(_evaluate(method, pipelines.pop(method), recordings, truths))
        except _NoPositionsError as error:
            if method in methods or not results:
                raise
            log.warning("skipped: %s", error)
    return results


def _evaluate(method: str, pipeline: Pipeline, recordings: Sequence[Path], truths: Truths) -> MethodResult:
    with progress(f"Locating ({method})", recording_size(recordings)) as advance:
        ticks = run_recordings(pipeline, recordings, advance)
        positions = [output for outputs in ticks for output in outputs if isinstance(output, Position)]
    errors = measure_errors(positions, (row for rows in truths.values() for row in rows))
    score = errors.score()
    if score is None:
        advice = "check the devices' ids and the clock"
        raise _NoPositionsError(f"{method} gave no positions near the truth's times; {advice}")
    return MethodResult(method, positions, errors, score)


def score_table(results: Sequence[MethodResult], truths: Truths) -> Table:
    """Return a table with one row per method. For a single method, each of several recordings gets a row too."""
    table = Table("method", "recording", box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for heading in ("mean m", "median m", "p90 m", "right floor", "within accuracy", "covered", "samples"):
        table.add_column(heading, justify="right")

    def add(method: str, recording: str, score: Score | None) -> None:
        cells = [f"{value:.2f}" for value in score[:-1]] + [str(score.samples)] if score else ["none"]
        table.add_row(method, Text(recording), *cells)

    for result in results:
        if len(results) == 1 and len(truths) > 1:
            for path, truth in truths.items():
                add(result.method, path.name.split(".")[0], measure_errors(result.positions, truth).score())
        add(result.method, "all", result.score)
    return table
