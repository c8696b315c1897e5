"""Run a method on recordings, and only then compare it with their truth."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from rich import box
from rich.table import Table
from rich.text import Text

from aisleway.console import progress
from aisleway.errors import InputError
from aisleway.messages import Position
from aisleway.recordings import recording_size
from aisleway.site import Site
from aisleway.truth import TruthRow, load_truth, truth_path
from localizers.radio_model import RadioModel
from localizers.scoring import Errors, Score, measure_errors
from streams.offline import run_recordings
from streams.pipeline import Pipeline
from streams.smoothing import pipeline_with_hindsight

log = logging.getLogger(__name__)

Truths = dict[Path, list[TruthRow]]


class Result(NamedTuple):
    method: str
    positions: list[Position]
    errors: Errors
    score: Score


def load_truths(site: Site, recordings: Sequence[Path]) -> Truths:
    recording_size(recordings)
    truths = {path: load_truth(truth_path(path), site) for path in recordings if truth_path(path).exists()}
    if not truths:
        raise InputError("does not exist, and there is no other truth to score against", truth_path(recordings[0]))
    for path in recordings:
        if path not in truths:
            log.info("%s has no truth beside it, so it is used and not scored", path)
    return truths


def evaluate_method(
    site: Site,
    model: RadioModel,
    method: str,
    seed: int,
    recordings: Sequence[Path],
    truths: Truths,
    smooth: bool = False,
) -> Result:
    setup = (site, model, method, seed)
    pipeline = pipeline_with_hindsight(*setup, recordings) if smooth else Pipeline(*setup)
    with progress(f"Locating ({method})", recording_size(recordings)) as advance:
        ticks = run_recordings(pipeline, recordings, advance)
        positions = [output for outputs in ticks for output in outputs if isinstance(output, Position)]
    errors = measure_errors(positions, (row for rows in truths.values() for row in rows))
    score = errors.score()
    if score is None:
        raise InputError(f"{method} gave no positions near the truth's times; check the devices' ids and the clock")
    return Result(method, positions, errors, score)


def score_table(results: Sequence[Result], truths: Truths) -> Table:
    """One row a method; for a single method, one row a recording too."""
    table = Table("method", "recording", box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for heading in ("mean m", "median m", "p90 m", "right floor", "within accuracy", "covered", "samples"):
        table.add_column(heading, justify="right")

    def add(method: str, recording: str, score: Score | None) -> None:
        figures = [f"{value:.2f}" for value in score[:-1]] + [str(score.samples)] if score else ["none"]
        table.add_row(method, Text(recording), *figures)

    for result in results:
        if len(results) == 1 and len(truths) > 1:
            for path, truth in truths.items():
                add(result.method, path.name.split(".")[0], measure_errors(result.positions, truth).score())
        add(result.method, "all", result.score)
    return table
