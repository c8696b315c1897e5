"""Estimates how the floors lie above one another, from the emitters that are heard on more than one.

Each floor's plan may have an origin and a bearing of its own. An emitter is heard best right above or below itself, so
the shift between two floors is the typical shift between the places where they hear the same emitters best.
"""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F64, I32
from localizers.mapping.reference_points import ReferencePoints

_MIN_SHARED = 5
"""The number of emitters that a floor must share with those already aligned. With fewer, it keeps its plan's origin."""
_MEDIAN_ROUNDS = 20


class Alignment(NamedTuple):
    """The rotation and the shift that take each floor's coordinates to those of the whole building."""

    bearings: F64
    """The angle clockwise from north to each plan's +y axis, in radians."""
    shifts: F64
    """The x and y that are added to each floor's coordinates after the rotation, in metres."""

    def to_building(self, floor: I32 | int, places: F64) -> F64:
        """Convert places on a floor, or each on its own floor, to the building's coordinates."""
        cosine, sine, (x, y) = np.cos(self.bearings[floor]), np.sin(self.bearings[floor]), places.T
        return np.asarray(np.column_stack((cosine * x + sine * y, cosine * y - sine * x)) + self.shifts[floor])


def align_floors(points: ReferencePoints, bearings: F64) -> Alignment:
    """Align the floors one at a time, always taking next the one that shares most signal with those already aligned."""
    alignment = Alignment(bearings, np.zeros((len(bearings), 2)))
    emitters = points.amplitudes.shape[1]
    centres, loudest = np.zeros((len(bearings), emitters, 2)), np.zeros((len(bearings), emitters))
    waiting = np.unique(points.floor).tolist()
    for floor in waiting:
        here = points.on_floor(floor)
        power = here.amplitudes.astype(np.float64).power(2).T
        centres[floor] = power @ alignment.to_building(floor, here.places) / np.maximum(power.sum(axis=1), 1)[:, None]
        loudest[floor] = here.amplitudes.max(axis=0).toarray().ravel()
    joined = [waiting.pop(int(loudest[waiting].sum(axis=1).argmax()))]
    while waiting:
        # An emitter's weight for a pair of floors is its peak power on the floor that hears it less well.
        weights = np.minimum(loudest[waiting][:, None], loudest[joined]) ** 2
        best = int(weights.sum(axis=(1, 2)).argmax())
        floor, shared = waiting.pop(best), weights[best] > 0
        if shared.any(axis=0).sum() >= _MIN_SHARED:
            alignment.shifts[floor] = _shift((centres[joined] - centres[floor])[shared], weights[best][shared])
            centres[floor] += alignment.shifts[floor]
        joined.append(floor)
    return alignment


def _shift(shifts: F64, weights: F64) -> F64:
    """Return the weighted geometric median of the shifts, or 0 if it is within their scatter.

    Most plans share an origin, so a shift needs clear evidence.
    """
    median = np.average(shifts, axis=0, weights=weights)
    for _ in range(_MEDIAN_ROUNDS):
        median = np.average(shifts, axis=0, weights=weights / (np.hypot(*(shifts - median).T) + 1))
    scatter_m = np.average(np.hypot(*(shifts - median).T), weights=weights)
    return np.asarray(median * (np.hypot(*median) > scatter_m))
