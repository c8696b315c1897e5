"""Scores positions against the truth.

Each truth row more than 5 s after its device's first is a sample. A sample's estimate is interpolated between the
positions around it, if they are on one floor and at most 2.5 s apart. Otherwise it is the last position of the 5 s
before. If there is none, the sample is missed.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from aisleway.arrays import F64, Bool
from aisleway.messages import Position
from aisleway.site.truth import TruthRow

WARM_UP_S = 5.0
MAX_GAP_S = 2.5
MAX_AGE_S = 5.0
WRONG_FLOOR_M = 15.0
"""The penalty that is added to the error of an estimate on the wrong floor."""


class Score(NamedTuple):
    """The summary of a set of position errors. The mean, median and 90th percentile are in metres."""

    mean: float
    median: float
    p90: float
    right_floor: float
    """The fraction of estimates that are on the true floor."""
    within_accuracy: float
    """The fraction of estimates whose error is within their accuracy radius."""
    covered: float
    """The fraction of samples that have an estimate."""
    samples: int


class PositionErrors(NamedTuple):
    """The errors of some positions, with one row for each sample that has an estimate."""

    t: F64
    metres: F64
    """The horizontal error, plus WRONG_FLOOR_M if the floor is wrong."""
    right_floor: Bool
    accuracy: F64
    samples: int
    """The number of samples, including the missed ones."""

    def score(self) -> Score | None:
        """Summarise the errors, or return None if there are fewer than two."""
        if len(self.metres) < 2:
            return None
        return Score(
            mean=float(self.metres.mean()),
            median=float(np.median(self.metres)),
            p90=float(np.quantile(self.metres, 0.9, method="weibull")),
            right_floor=float(self.right_floor.mean()),
            within_accuracy=float((self.metres <= self.accuracy).mean()),
            covered=len(self.metres) / self.samples,
            samples=self.samples,
        )


def measure_errors(positions: Iterable[Position], truth: Iterable[TruthRow]) -> PositionErrors:
    """Compare positions with the truth, device by device."""
    tracks: defaultdict[str, list[Position]] = defaultdict(list)
    for position in sorted(positions, key=lambda position: position.t):
        tracks[position.device].append(position)
    truths: defaultdict[str, list[TruthRow]] = defaultdict(list)
    for row in truth:
        truths[row.device].append(row)
    per_device, samples = [np.empty((4, 0))], 0
    for device, rows in truths.items():
        warm = min(row.t for row in rows) + WARM_UP_S
        scored = [row for row in rows if row.t > warm]
        samples += len(scored)
        if scored and tracks[device]:
            per_device.append(_device_errors(tracks[device], scored))
    t, metres, right_floor, accuracy = np.concatenate(per_device, axis=1)
    return PositionErrors(t, metres, right_floor > 0, accuracy, samples)


def _device_errors(track: list[Position], rows: list[TruthRow]) -> F64:
    """Return four rows for one device's samples that have an estimate: time, error, right floor and accuracy."""
    times, x, y, accuracy = np.array([(p.t, p.x, p.y, p.accuracy) for p in track]).T
    floors = np.array([p.floor for p in track])
    t, true_x, true_y = np.array([(row.t, row.x, row.y) for row in rows]).T
    before = np.searchsorted(times, t, side="right") - 1
    after = np.minimum(before + 1, len(track) - 1)
    gap = times[after] - times[before]
    between = (gap > 0) & (gap <= MAX_GAP_S) & (floors[before] == floors[after])
    fraction = np.divide(t - times[before], gap, out=np.zeros(len(t)), where=between)
    right_floor = floors[before] == np.array([row.floor for row in rows])
    metres = np.hypot(
        x[before] + fraction * (x[after] - x[before]) - true_x, y[before] + fraction * (y[after] - y[before]) - true_y
    )
    found = (before >= 0) & (t - times[before] <= MAX_AGE_S)
    return np.stack((t, metres + WRONG_FLOOR_M * ~right_floor, right_floor, accuracy[before]))[:, found]
