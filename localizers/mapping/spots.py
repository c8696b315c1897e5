"""A survey's scans, and their means over small squares of a floor, from which every map is learned."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from aisleway.arrays import F32, F64, I32, I64


class SurveyScans(NamedTuple):
    """What phones heard of emitters that are not anchors. A scan is what one radio of one phone heard in a tick."""

    floor: I32
    places: F64
    """One row a scan."""
    scan: I64
    emitter: I32
    rssi: F32
    """One row for each emitter of each scan."""


class ReferencePoints(NamedTuple):
    """Each row is a place at which scans were taken."""

    floor: I32
    places: F64
    scans: I64
    """The number of scans that were taken there."""
    amplitudes: csr_array
    """The mean amplitude of each emitter, a column each. An emitter that a scan missed counts as 0."""

    def on_floor(self, floor: int) -> "ReferencePoints":
        rows = np.flatnonzero(self.floor == floor)
        return ReferencePoints(self.floor[rows], self.places[rows], self.scans[rows], self.amplitudes[rows])


def merge_reference_points(spots: ReferencePoints, size_m: float, most: int) -> ReferencePoints:
    """Average the spots within each square of `size_m`, or of a larger size if that would leave more than `most`."""
    while True:
        squares = np.column_stack((spots.floor, np.floor(spots.places / size_m)))
        _, first, merged = np.unique(squares, axis=0, return_index=True, return_inverse=True)
        if len(first) <= most:
            break
        size_m *= 1.2
    scans = np.bincount(merged, spots.scans).astype(np.int64)
    shares = csr_array((spots.scans / scans[merged], (merged, np.arange(len(merged)))), shape=(len(first), len(merged)))
    return ReferencePoints(
        spots.floor[first], shares @ spots.places, scans, (shares @ spots.amplitudes).astype(np.float32)
    )
