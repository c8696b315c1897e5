"""Measures live learning in a simulated store with no survey: python -m benchmarks.learning_store --cache DIR

Time is simulated, but the pipeline, the sampler, the schedule and the learner are those of `serve`. Each scenario's
result is kept in the cache, so one scenario can be run again and compared with the others' last results.
"""

import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import click
import msgspec
import numpy as np

from aisleway.arrays import F64
from aisleway.messages import Position
from aisleway.site.truth import TruthRow
from benchmarks.changing_store import ChangingStore, StoreScript
from benchmarks.scenes import START, positions_in
from localizers.radio_model import build_radio_model
from localizers.scoring import measure_errors
from localizers.survey_model import SurveyModel
from streams.learning.background import Learner
from streams.learning.learner import learn_model
from streams.learning.sampling import SampleLimits, WalkSampler
from streams.learning.schedule import LearningSchedule, ScheduleSettings
from streams.pipeline import Pipeline

SCENARIOS = {
    "unlearned": "No learning",
    "surveyed": "Full survey",
    "learning": "Learning",
    "liars": "Learning, with liars",
}
"""The title of each scenario, by its name. In `surveyed`, a fresh survey comes into force as the shelves move."""
PERIOD_MINUTES = 10

_LEARNING_TAKES_S = 120
"""The simulated time from the start of a run of the learner until its model comes into force."""


class PeriodScore(NamedTuple):
    """The honest shoppers' errors in one period, and the share of their positions within the accuracy radius."""

    mean_m: float
    median_m: float
    within: float


class SimulatedLearning:
    """Samples a pipeline's walks, learns on schedule, and has the pipeline adopt each better model, as `serve` does."""

    def __init__(
        self, pipeline: Pipeline, learner: Learner, settings: ScheduleSettings, report: Callable[[str], None]
    ) -> None:
        self._pipeline, self._learner, self._report = pipeline, learner, report
        self._sampler, self._schedule = WalkSampler(pipeline.site, (), SampleLimits()), LearningSchedule(settings)
        self._in_force: SurveyModel | None = None
        self._ready_at = math.inf
        pipeline.on_batch = self._sampler.accept

    def advance(self, now: float) -> None:
        """Adopt a model whose run has had its time, and start a run if one is due."""
        site, sampler = self._pipeline.site, self._sampler
        if now >= self._ready_at:
            model, self._ready_at = build_radio_model(site, self._in_force), math.inf
            self._pipeline.adopt(self._pipeline.prepare(model))
            sampler.known_emitters = model.source_index
        if self._ready_at == math.inf and self._schedule.is_due(now, sampler.recorded_s):
            self._schedule.record_run(now, sampler.recorded_s)
            began = time.process_time()
            result = self._learner(site, sampler.sample(), self._in_force)
            took_s, (walks, seconds) = time.process_time() - began, sampler.size()
            self._report(f"minute {(now - START) / 60:.0f}, {walks} walks, {seconds} s, in {took_s:.0f} s of CPU")
            self._report(f"  {result.verdict} {result.summary or ''}")
            if result.model:
                self._in_force, self._ready_at = result.model, now + _LEARNING_TAKES_S


def run_scenario(
    store: ChangingStore,
    name: str,
    minutes: int,
    learner: Learner = learn_model,
    schedule: ScheduleSettings | None = None,
    period_minutes: int = PERIOD_MINUTES,
    report: Callable[[str], None] = lambda _: None,
) -> Iterator[PeriodScore]:
    """Track the store's first `minutes` in one of the `SCENARIOS`, and yield the score of each whole period."""
    site = store.site
    pipeline = Pipeline(site, build_radio_model(site, store.survey() if name == "surveyed" else None))
    learns = name in ("learning", "liars")
    learning = SimulatedLearning(pipeline, learner, schedule or ScheduleSettings(), report) if learns else None
    positions: list[Position] = []
    truth: list[TruthRow] = []
    for number, minute in enumerate(store.minutes(minutes, with_liars=name == "liars")):
        if name == "surveyed" and number == store.script.move_minute:
            pipeline.adopt(pipeline.prepare(build_radio_model(site, store.survey(after_move=True))))
        for message in minute.messages:
            if outputs := pipeline.accept(message):
                positions += positions_in(outputs)
                if learning:
                    learning.advance(message.arrival)
        truth += minute.truth
        if (number + 1) % period_minutes == 0:
            score = measure_errors(positions, truth).score()
            assert score, "no shopper was tracked"
            yield PeriodScore(score.mean, score.median, score.within_accuracy)
            positions, truth = [], []


def summary(scores: Mapping[str, list[PeriodScore]], move_minute: int) -> Iterator[str]:
    """Yield the lines of a table of all periods, and of the conclusions that the given scenarios allow.

    The median is given beside the mean, since one shopper who is lost for a whole trip can decide a period's mean.
    """
    periods = max(map(len, scores.values()), default=0)
    errors = {name: np.full((periods, 2), np.nan) for name in SCENARIOS}
    for name, column in scores.items():
        errors[name][: len(column)] = [(score.mean_m, score.median_m) for score in column]
    gap = errors["unlearned"] - errors["surveyed"]
    closed = (errors["unlearned"] - errors["learning"]) / np.where(gap > 0, gap, np.nan)
    cost = errors["liars"] / errors["learning"] - 1

    def cell(name: str, period: int) -> str:
        return "{:.2f} / {:.2f} ({:.2f})".format(*scores[name][period]) if period < len(scores.get(name, ())) else ""

    yield "Simulated. Each pair is for the mean / median error in metres. In brackets, the share within `accuracy`."
    yield ""
    yield f"| Minutes | {' | '.join(SCENARIOS.values())} | Gap closed | Liars' cost |"
    yield "|---" * (len(SCENARIOS) + 3) + "|"
    for i in range(periods):
        cells = (*(cell(name, i) for name in SCENARIOS), _percentages(closed[i]), _percentages(cost[i], "+.1%"))
        yield f"| {i * PERIOD_MINUTES} to {(i + 1) * PERIOD_MINUTES} | {' | '.join(cells)} |"
    yield ""
    moved, known = move_minute // PERIOD_MINUTES, np.flatnonzero(~np.isnan(gap + errors["learning"])[:, 0]).tolist()
    if before := [i for i in known if i < moved]:
        end = (before[-1] + 1) * PERIOD_MINUTES
        yield f"Gap to a full survey closed in the period up to minute {end}: {_percentages(closed[before[-1]])}"
    if after := [i for i in known if i >= moved]:
        since = (after[-1] + 1) * PERIOD_MINUTES - move_minute
        yield f"Gap to a fresh survey closed just after the move: {_percentages(closed[after[0]])}"
        yield f"The same, {since} minutes after the move: {_percentages(closed[after[-1]])}"
    if (both := ~np.isnan(cost[:, 0])).any():
        overall = errors["liars"][both].mean(axis=0) / errors["learning"][both].mean(axis=0) - 1
        yield f"Cost of the liars over all periods: {_percentages(overall, '+.1%')}"


def _percentages(shares: F64, form: str = ".0%") -> str:
    """Format shares as percentages. An unknown one, such as that of a gap that does not exist, is a dash."""
    return " / ".join("–" if math.isnan(share) else format(share, form) for share in shares.tolist())


def _whole_periods(_context: click.Context, _parameter: click.Parameter, minutes: int) -> int:
    if minutes <= 0 or minutes % PERIOD_MINUTES:
        raise click.BadParameter(f"must be a positive multiple of {PERIOD_MINUTES}")
    return minutes


@click.command()
@click.argument("names", metavar="[SCENARIO]...", nargs=-1, type=click.Choice(list(SCENARIOS)))
@click.option(
    "--cache",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    help="The folder for the simulation, the surveys and the results.",
)
@click.option("--minutes", default=180, callback=_whole_periods, help="The length of the run.")
@click.option("--move-at", default=StoreScript.move_minute, callback=_whole_periods, help="When the shelves move.")
@click.option("--shoppers", type=click.IntRange(min=1), default=StoreScript.shoppers)
@click.option("--aisles", type=int, default=StoreScript.aisles)
@click.option("--phone-share", type=click.FloatRange(0, 1), default=StoreScript.phone_share)
@click.option("--anchor-links/--no-anchor-links", default=StoreScript.anchor_links, help="Gateways hear each other.")
@click.option("--seed", default=StoreScript.seed)
def main(
    names: tuple[str, ...],
    cache: Path,
    minutes: int,
    move_at: int,
    shoppers: int,
    aisles: int,
    phone_share: float,
    anchor_links: bool,
    seed: int,
) -> None:
    """Run some of the scenarios unlearned, surveyed, learning and liars, or all of them."""
    logging.disable(logging.WARNING)
    script = StoreScript(
        shoppers, aisles, phone_share=phone_share, anchor_links=anchor_links, move_minute=move_at, seed=seed
    )
    store, scores = ChangingStore(cache, script), {}
    for name in SCENARIOS:
        path = store.folder / f"result-{name}.json"
        if name in names or not names:
            column: list[PeriodScore] = []
            for score in run_scenario(store, name, minutes, report=lambda line: click.echo(line, err=True)):
                column.append(score)
                click.echo(f"{name}, to minute {len(column) * PERIOD_MINUTES}: {score.mean_m:.2f} m", err=True)
            path.write_bytes(msgspec.json.encode(column))
        elif path.exists():
            click.echo(f"{name} is from the run that ended on {time.ctime(path.stat().st_mtime)}", err=True)
        else:
            continue
        scores[name] = msgspec.json.decode(path.read_bytes(), type=list[PeriodScore])[: minutes // PERIOD_MINUTES]
    click.echo("\n".join(summary(scores, move_at)))


if __name__ == "__main__":
    main()
