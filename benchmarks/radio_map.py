"""Scores the mall's radio map on unseen walks, with a whole and a thin survey, and compares it with Wi-Fi kNN.

python -m benchmarks.radio_map ../shared/data [whole] [thin] [held-out]
"""

import hashlib
import logging
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from aisleway.files.recordings import read_recordings
from aisleway.messages import Position
from aisleway.site.records import Site
from aisleway.site.truth import TruthRow, load_truth, truth_path
from benchmarks.recorded import recorded_walks
from benchmarks.scenes import Scene, outputs_of, positions_in
from localizers.interface import Correction, Estimates, Observations
from localizers.radio_model import RadioModel, build_radio_model
from localizers.scoring import measure_errors
from localizers.survey import Survey, fit_survey
from streams.offline.surveys import load_survey

FIFTHS = 5
"""The number of folds into which the survey's devices are split."""
WILD_M = 20.0
"""The mean error above which a walk counts as a gross miss."""

_NEIGHBOURS = 5
_UNHEARD_DBM = -100.0


class NearestNeighbours:
    """A baseline localizer, plain Wi-Fi kNN, which puts a scan at the mean place of the most similar survey scans.

    Scans are compared by the cosine of their squared strengths over -100 dBm. In the mall, that halves the error of the
    Euclidean distance.
    """

    def __init__(self, model: RadioModel, survey: Survey) -> None:
        readings, anchors = survey.emitter_readings, len(model.sources.floor)
        source = np.array([model.source_index.get(name, -1) for name in survey.names])[readings.emitter] - anchors
        rows = np.flatnonzero(readings.wifi & (source >= 0))
        keys = np.column_stack((readings.device[rows], readings.tick[rows]))
        _, first, scan = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self._wifi, self._floors, self._places = (
            model.wifi[anchors:],
            readings.floor[rows[first]],
            readings.places[rows[first]],
        )
        fingerprints = csr_array(
            (_strength(readings.rssi[rows]), (scan, source[rows])), shape=(len(first), len(self._wifi))
        )
        self._fingerprints = csr_array(fingerprints / np.sqrt(fingerprints.power(2).sum(axis=1))[:, None])
        self._last: dict[int, tuple[float, ...]] = {}

    def start(self, slot: int, key: int) -> None:
        self._last[slot] = (-1, 0, 0, 0)

    def step(self, observations: Observations) -> Estimates:
        mapped, slots = observations.mapped, observations.slots.tolist()
        for slot, first, end in zip(slots, mapped.starts, mapped.starts[1:], strict=False):
            scan = np.zeros(len(self._wifi))
            scan[mapped.source[first:end]] = _strength(mapped.rssi[first:end])
            if (scan := scan * self._wifi).any():
                nearest = np.argsort(-(self._fingerprints @ scan))[:_NEIGHBOURS]
                floor = int(np.bincount(self._floors[nearest]).argmax())
                self._last[slot] = (floor, *self._places[nearest[self._floors[nearest] == floor]].mean(axis=0), 0)
        floors, x, y, accuracy = np.array([self._last[slot] for slot in slots], np.float32).T
        return Estimates(floors.astype(np.int32), x, y, accuracy)

    def correct(self, correction: Correction) -> None:
        """Ignore the correction, since this method uses no anchors."""

    def ease(self, share: float) -> None:
        """Do nothing, since this method has no cheaper mode."""

    def save(self, slots: np.ndarray) -> dict[str, np.ndarray]:
        raise TypeError("a benchmark's baseline has no checkpoints")

    def restore(self, slots: np.ndarray, saved: dict[str, np.ndarray]) -> None:
        raise TypeError("a benchmark's baseline has no checkpoints")


def _strength(rssi: np.ndarray) -> np.ndarray:
    return np.asarray(np.maximum(rssi - _UNHEARD_DBM, 1.0) ** 2)


def fifth_of(device: str) -> int:
    """Return which fifth of the survey a device is in. The thin case in the data's exam.csv uses fifth 0."""
    return int(hashlib.sha1(device.encode()).hexdigest(), 16) % FIFTHS


def survey_of(site: Site, folder: Path, fifths: Sequence[int], pattern: str = "*") -> Survey:
    """Load the given fifths of a site's survey, from the recordings whose names match `pattern`."""
    paths = sorted(folder.glob(f"survey/{pattern}.jsonl.gz"))
    return load_survey(site, paths, keep=lambda device: fifth_of(device) in fifths)


def held_out_walks(site: Site, folder: Path, fifth: int) -> Scene:
    """Return one fifth of the survey as walks to locate."""
    paths = sorted(folder.glob("survey/*.jsonl.gz"))
    messages = [m for m in read_recordings(paths) if fifth_of(m.topic.rsplit("/", 1)[1]) == fifth]
    truth = [row for path in paths for row in load_truth(truth_path(path), site) if fifth_of(row.device) == fifth]
    return Scene(site, messages, truth)


def walk_means(positions: Sequence[Position], truth: Sequence[TruthRow]) -> list[float]:
    """Return the mean error of each device that has any."""
    tracks: defaultdict[str, list[Position]] = defaultdict(list)
    for position in positions:
        tracks[position.device].append(position)
    errors = (measure_errors(track, [r for r in truth if r.device == name]).metres for name, track in tracks.items())
    return [float(metres.mean()) for metres in errors if len(metres)]


def _cases(folder: Path, kinds: Sequence[str]) -> Iterator[tuple[str, Survey, Scene]]:
    """Yield the label, the survey and the walks to locate of each case of the given kinds."""
    walks = recorded_walks(folder)
    if "whole" in kinds:
        yield "Whole survey", survey_of(walks.site, folder, range(FIFTHS)), walks
    for fifth in range(FIFTHS * ("thin" in kinds)):
        yield f"Fifth {fifth} alone", survey_of(walks.site, folder, [fifth]), walks
    for fifth in range(FIFTHS * ("held-out" in kinds)):
        survey = survey_of(walks.site, folder, [other for other in range(FIFTHS) if other != fifth])
        yield f"Fifth {fifth} held out", survey, held_out_walks(walks.site, folder, fifth)


def _row(survey: Survey, scene: Scene) -> str:
    """Fit a model to the survey, locate the scene with it and with kNN, and return the table's cells."""
    model = build_radio_model(scene.site, fit_survey(scene.site, survey))
    positions = positions_in(outputs_of(scene.site, scene.messages, model))
    plain = positions_in(outputs_of(scene.site, scene.messages, model, 0, lambda *_: NearestNeighbours(model, survey)))
    errors, means = measure_errors(positions, scene.truth), np.array(walk_means(positions, scene.truth))
    metrics = (
        errors.metres.mean(),
        measure_errors(plain, scene.truth).metres.mean(),
        errors.right_floor.mean(),
        (errors.metres <= errors.accuracy).mean(),
        np.median(errors.accuracy),
        means.max(),
    )
    return f"{' | '.join(f'{metric:.2f}' for metric in metrics)} | {(means > WILD_M).sum()} of {len(means)}"


def main() -> None:
    logging.disable(logging.WARNING)
    headings = "Mean, m | kNN, m | Right floor | Within `accuracy` | Median `accuracy`, m | Worst walk, m"
    print(f"| Mall | {headings} | Walks over {WILD_M:.0f} m |\n{'|---' * 8}|")
    for label, survey, scene in _cases(Path(sys.argv[1]) / "mall", sys.argv[2:] or ("whole", "thin", "held-out")):
        print(f"| {label} | {_row(survey, scene)} |", flush=True)


if __name__ == "__main__":
    main()
