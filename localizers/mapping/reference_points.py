"""A survey's scans, and the reference points that average them over small squares. The radio map is fitted to these."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from aisleway.arrays import F32, F64, I32, I64


class SurveyScans(NamedTuple):
    """A survey's scans of emitters that are not anchors. A scan here is what one radio of one phone heard in a tick.

    `floor` and `places` have one row per scan. The other fields have one row for each emitter of each scan.
    """

    floor: I32
    places: F64
    scan: I64
    """The scan that each reading belongs to, as a row of `floor` and `places`."""
    emitter: I32
    rssi: F32


class ReferencePoints(NamedTuple):
    """The places at which a survey took scans, one per row, with the mean of the scans at each."""

    floor: I32
    places: F64
    scans: F64
    """The number of scans that were taken at each point, or the sum of their weights."""
    amplitudes: csr_array
    """The mean amplitude of each emitter (a column) at each point. An emitter that a scan missed counts as 0."""

    def on_floor(self, floor: int) -> "ReferencePoints":
        rows = np.flatnonzero(self.floor == floor)
        return ReferencePoints(self.floor[rows], self.places[rows], self.scans[rows], self.amplitudes[rows])


def merge_reference_points(points: ReferencePoints, size_m: float, max_points: int) -> ReferencePoints:
    """Average the points within each square of `size_m`, or of a larger size if more than `max_points` would remain."""
    while True:
        squares = np.column_stack((points.floor, np.floor(points.places / size_m)))
        _, first, merged = np.unique(squares, axis=0, return_index=True, return_inverse=True)
        if len(first) <= max_points:
            break
        size_m *= 1.2
    scans = np.bincount(merged, points.scans).astype(np.float64)
    weights = csr_array(
        (points.scans / scans[merged], (merged, np.arange(len(merged)))), shape=(len(first), len(merged))
    )
    return ReferencePoints(
        points.floor[first], weights @ points.places, scans, (weights @ points.amplitudes).astype(np.float32)
    )
