"""Scores the default tracker in every real building that has anchors, for the table in docs/understand/accuracy.md.

python -m benchmarks.buildings ../shared/data

The folder's exam.csv lists the cases, with the errors of release 0.1.0 and of a weighted centroid.
"""

import csv
import logging
import sys
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

import numpy as np

from aisleway.files.recordings import read_recordings
from aisleway.site.folder import load_site
from aisleway.site.truth import load_truth, truth_path
from benchmarks.scenes import Scene, outputs_of, positions_in
from localizers.methods import DEFAULT_METHOD, Maker
from localizers.radio_model import RadioModel, build_radio_model
from localizers.scoring import PositionErrors, measure_errors
from localizers.survey import fit_survey
from streams.offline.surveys import load_survey

SEEDS = 3
KINDS = ("bare", "links", "surveyed")
"""What the tracker may know of a building: only its site, also the links between its anchors, or a survey."""


class Case:
    """One building, with one of `KINDS` of knowledge about it.

    Rows of exam.csv with the same kind and name are pooled.
    """

    def __init__(self, data: Path, rows: list[dict[str, str]]) -> None:
        self._data, self._rows = data, rows
        self.kind, self.name = rows[0]["kind"], rows[0]["name"]
        self.building = rows[0]["site"].removesuffix("-four").rstrip("-0123456789")
        self.released_m, self.centroid_m = float(rows[0]["released"]), float(rows[0]["centroid"])

    @cached_property
    def parts(self) -> list[tuple[Scene, RadioModel]]:
        """The scene and the radio model of each of the case's rows."""
        parts = []
        for row in self._rows:
            site = load_site(folder := self._data / row["site"])
            walks, beside, survey = (_recordings(folder, row[column]) for column in ("walks", "beside", "survey"))
            truth = [one for path in walks for one in load_truth(truth_path(path), site)]
            model = build_radio_model(site, fit_survey(site, load_survey(site, survey)) if survey else None)
            parts.append((Scene(site, list(read_recordings([*walks, *beside])), truth), model))
        return parts

    def errors(self, seeds: Iterable[int] = (0,), method: str | Maker = DEFAULT_METHOD) -> PositionErrors:
        """Track every part with each seed, and return the pooled errors."""
        return pooled(
            measure_errors(positions_in(outputs_of(scene.site, scene.messages, model, seed, method)), scene.truth)
            for seed in seeds
            for scene, model in self.parts
        )


def _recordings(folder: Path, patterns: str) -> list[Path]:
    return [path for pattern in patterns.split() for path in sorted(folder.glob(f"{pattern}.jsonl.gz"))]


def pooled(parts: Iterable[PositionErrors]) -> PositionErrors:
    """Concatenate several runs' errors."""
    t, metres, right_floor, accuracy, samples = zip(*parts, strict=True)
    joined = np.concatenate
    return PositionErrors(joined(t), joined(metres), joined(right_floor), joined(accuracy), sum(samples))


def load_cases(data: Path) -> dict[tuple[str, str], Case]:
    """Return the cases by kind and name. Those with no centroid have no anchors, and `radio_map` scores them."""
    rows: dict[tuple[str, str], list[dict[str, str]]] = {}
    with (data / "exam.csv").open(newline="") as table:
        for row in csv.DictReader(table):
            if row["kind"] in KINDS and row["centroid"]:
                rows.setdefault((row["kind"], row["name"]), []).append(row)
    return {key: Case(data, own) for key, own in rows.items()}


def main() -> None:
    logging.disable(logging.WARNING)
    print("| Case | Known | Mean, m | 90%, m | Centroid, m | Within `accuracy` | Median `accuracy`, m |")
    print("|---" * 7 + "|")
    for case in load_cases(Path(sys.argv[1])).values():
        metres, accuracy = (errors := case.errors(range(SEEDS))).metres, errors.accuracy
        metrics = (metres.mean(), np.quantile(metres, 0.9), case.centroid_m, (metres <= accuracy).mean())
        shown = " | ".join(f"{value:.2f}" for value in (*metrics, np.median(accuracy)))
        print(f"| {case.name} | {case.kind} | {shown} |", flush=True)


if __name__ == "__main__":
    main()
