"""Searches a method's settings as Dickinson and others did, with leave-one-walk-out cross-validation.

The candidates are fixed before any is scored, and each runs once on all walks. A walk is then held out by choosing
among the candidates on the other walks alone.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aisleway.arrays import F64
from aisleway.console import progress
from aisleway.errors import InputError
from aisleway.messages import Position
from aisleway.pseudonyms import without_pseudonyms
from aisleway.site.records import Site
from aisleway.site.truth import TruthRow
from localizers.methods import require_steps, search_grid, settings_of
from localizers.radio_model import RadioModel
from localizers.scoring import measure_errors
from streams.offline.evaluate import Truths, has_motion, suppress_repeated_warnings
from streams.offline.locate import run_recordings
from streams.pipeline import Pipeline

Choice = dict[str, float]
"""One candidate of the search: a value for each setting, by name."""


class TuningResult(NamedTuple):
    """The best settings that a search found, and the mean errors that show what they gain."""

    settings: Choice
    """The candidate that is best on all walks, together with whatever else the site sets for the method."""
    candidates: int
    walks: int
    present_m: float
    """The mean error with the site's present settings."""
    fitted_m: float
    """The mean error with the best settings, on the same walks that chose them."""
    held_out_m: float
    """The mean error when each walk is scored with the settings that were best on the others."""


def candidates(method: str, site: Site, trials: int, seed: int) -> list[Choice]:
    """Return up to `trials` candidates: the present settings, then points of the method's grid in random order."""
    grid, settings = search_grid(method), settings_of(method, site)
    present = dict(dict(site.method_settings).get(method, ())) | {name: getattr(settings, name) for name in grid}
    others = [present | dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    others = [choice for choice in others if choice != present]
    return [present, *(others[i] for i in np.random.default_rng(abs(seed)).permutation(len(others))[: trials - 1])]


def with_settings(site: Site, method: str, choice: Choice) -> Site:
    """Return a copy of the site in which `choice` replaces the method's settings."""
    return replace(site, method_settings=tuple((dict(site.method_settings) | {method: tuple(choice.items())}).items()))


def held_out_error(sums_m: F64, counts: F64) -> float:
    """Return the mean error when each walk is scored with the candidate that is best on the other walks.

    Both arrays have a row per candidate and a column per walk. They hold the sum of the errors, and their number.
    """
    on_the_others = (sums_m.sum(axis=1, keepdims=True) - sums_m) / (counts.sum(axis=1, keepdims=True) - counts)
    chosen = (on_the_others.argmin(axis=0), np.arange(sums_m.shape[1]))
    return float(sums_m[chosen].sum() / counts[chosen].sum())


def tune_method(
    site: Site, model: RadioModel, method: str, seed: int, recordings: Sequence[Path], truths: Truths, trials: int
) -> TuningResult:
    """Score each candidate on all walks, and return the best. A walk is one device in the truth; two are needed."""
    site = without_pseudonyms(site)
    choices = candidates(method, site, trials, seed)
    require_steps(method, lambda: has_motion(site, recordings))
    walks: defaultdict[str, list[TruthRow]] = defaultdict(list)
    for row in itertools.chain(*truths.values()):
        walks[row.device].append(row)
    sums_m, counts = np.zeros((2, len(choices), len(walks)))
    with progress(f"Tuning ({method})", len(choices)) as advance:
        for i, choice in enumerate(choices):
            tracks: defaultdict[str, list[Position]] = defaultdict(list)
            with suppress_repeated_warnings(i > 0):
                pipeline = Pipeline(with_settings(site, method, choice), model, method, seed)
                for output in itertools.chain.from_iterable(run_recordings(pipeline, recordings)):
                    if isinstance(output, Position):
                        tracks[output.device].append(output)
            errors = [measure_errors(tracks[device], truth).metres for device, truth in walks.items()]
            sums_m[i], counts[i] = [metres.sum() for metres in errors], [len(metres) for metres in errors]
            if (scored := np.count_nonzero(counts[0])) < 2:
                cause = f"{method} has positions for {scored}; each walk needs its own device id in the truth"
                raise InputError(f"tuning needs at least two walks, so that one can be held out, and {cause}")
            advance(1)
    # A candidate must not win by leaving out the positions that are hard to get right.
    fair = np.flatnonzero((counts >= 0.95 * counts[0]).all(axis=1))
    sums_m, counts = sums_m[fair], counts[fair]
    means = sums_m.sum(axis=1) / counts.sum(axis=1)
    best = choices[fair[means.argmin()]]
    return TuningResult(
        best, len(choices), int(scored), float(means[0]), float(means.min()), held_out_error(sums_m, counts)
    )
