"""Compares every method on the same walks, and repeats each paper's experiment. It rewrites the two tables of
docs/understand/methods.md.

python -m benchmarks.methods ../shared/data [comparison] [experiments]
"""

import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from benchmarks.paper_experiments import EXPERIMENTS, PHONES, simulated_survey
from benchmarks.recorded import recorded_walks, score, surveyed_model
from benchmarks.scenes import START, Scene, simulate
from gateways.simulator.shoppers import shopper_walks
from gateways.simulator.store import wholesale_store
from localizers.methods import METHODS, require_steps
from localizers.papers.method import NotApplicableError
from localizers.radio_model import RadioModel, build_radio_model

PAGE = Path(__file__).parents[1] / "docs/understand/methods.md"
SEEDS = 10

_PAPERS_M = {
    "nearest": "2.01",
    "beacon-pair": "1.76",
    "graph-filter": "1.16",
    "trilateration": "2.13",
    "markov-grid": "only drawn",
    "mcl": "1.85",
    "kalman": "0.63",
    "collaborative": "1.35",
}
"""The mean error in metres that each method's paper reports."""


def settings(data: Path) -> Iterator[tuple[str, Scene, RadioModel]]:
    """Yield the heading, the scene and the radio model of each column of the comparison."""
    office = recorded_walks(data / "office")
    yield "Office, no survey (real)", office, build_radio_model(office.site)
    yield "Office, surveyed (real)", office, surveyed_model(office.site, data / "office")
    mall = recorded_walks(data / "mall")
    yield "Mall, surveyed (real)", mall, surveyed_model(mall.site, data / "mall")
    site, radio = wholesale_store(), replace(PHONES, phone_links=True)
    aisles = [shapely.get_coordinates(line).tolist() for line in site.floors[0].plan.geometries("aisle")]
    store = simulate(site, shopper_walks(site, 10, START, 1), 200, radio, seed=1)
    yield "Store, surveyed (simulated)", store, simulated_survey(site, aisles, radio, seed=1)


def cell(method: str, scene: Scene, model: RadioModel) -> str:
    """Return the table cell with a method's mean error in a scene, or a dash if the method cannot run there."""
    try:
        require_steps(
            method, lambda: any(message.topic.split("/")[2] in ("imu", "steps") for message in scene.messages)
        )
        result = score(scene, None, model, 0, method)
    except NotApplicableError as error:
        print(error, file=sys.stderr)
        return "–"
    covered = f", {result.covered:.0%} covered" if result.covered < 0.95 else ""
    print(method, result, file=sys.stderr)
    return f"{result.mean:.2f} ({result.within_accuracy:.0%}{covered})"


def comparison(data: Path) -> list[list[str]]:
    """Return the table of every method's error in every scene, with its heading first."""
    columns = [["Method", *(f"`{method}`" for method in METHODS)]]
    columns += [[name, *(cell(method, scene, model) for method in METHODS)] for name, scene, model in settings(data)]
    columns += [["Its paper, on its own site", *(_PAPERS_M.get(method, "none") for method in METHODS)]]
    return [list(row) for row in zip(*columns, strict=True)]


def experiments(_data: Path) -> list[list[str]]:
    """Return the table that says whether each paper's ranking holds in simulation, with its heading first."""
    rows = [
        ["Paper", "Its ranking, best first", "Its errors, m", "Simulated, m", "Holds in the mean", "Runs that hold"]
    ]
    for paper, make in EXPERIMENTS.items():
        runs = [make(seed) for seed in range(SEEDS)]
        errors = np.array([[score(one.scene, None, one.model, 0, one.method).mean for one in run] for run in runs])
        means, held = errors.mean(axis=0), (np.diff(errors) > 0).all(axis=1).sum()
        columns = (" / ".join(f"{m:.2f}" for m in column) for column in ([one.paper_m for one in runs[0]], means))
        verdict = "yes" if (np.diff(means.round(2)) > 0).all() else "**no**"
        rows.append([paper, " / ".join(one.label for one in runs[0]), *columns, verdict, f"{held} of {SEEDS}"])
    return rows


def main() -> None:
    for table in (comparison, experiments):
        if table.__name__ in sys.argv[2:] or not sys.argv[2:]:
            heading, *rows = table(Path(sys.argv[1]))
            text = "".join(f"| {' | '.join(row)} |\n" for row in (heading, ["---"] * len(heading), *rows))
            print(text, flush=True)
            place = rf"(?<=<!-- {table.__name__} -->\n)(\|.*\n)*"
            PAGE.write_text(re.sub(place, text, PAGE.read_text(encoding="utf-8"), count=1), encoding="utf-8")


if __name__ == "__main__":
    main()
