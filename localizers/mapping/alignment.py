"""Find how the floors lie above one another, from the emitters that are heard on more than one.

Each floor's plan may have an origin and a bearing of its own. An emitter is heard best right above or below itself, so
the shift between two floors is the typical shift between the places where they hear the same emitters best.
"""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F64, I32
from localizers.mapping.spots import ReferencePoints

_LEAST_SHARED = 5
"""Fewer shared emitters than this say too little, and the floor keeps the origin that its plan has."""
_MEDIAN_ROUNDS = 20


class Alignment(NamedTuple):
    """The rotation and the shift that take each floor's coordinates to those of the whole building."""

    bearings: F64
    """In radians, they are clockwise from north to each plan's +y axis."""
    shifts: F64

    def to_building(self, floor: I32 | int, places: F64) -> F64:
        cosine, sine, (x, y) = np.cos(self.bearings[floor]), np.sin(self.bearings[floor]), places.T
        return np.asarray(np.column_stack((cosine * x + sine * y, cosine * y - sine * x)) + self.shifts[floor])


def align_floors(spots: ReferencePoints, bearings: F64) -> Alignment:
    """Join the floors one at a time, each time the one that shares most with those that are already joined."""
    alignment = Alignment(bearings, np.zeros((len(bearings), 2)))
    emitters = spots.amplitudes.shape[1]
    centres, loudest = np.zeros((len(bearings), emitters, 2)), np.zeros((len(bearings), emitters))
    waiting = np.unique(spots.floor).tolist()
    for floor in waiting:
        here = spots.on_floor(floor)
        power = here.amplitudes.astype(np.float64).power(2).T
        centres[floor] = power @ alignment.to_building(floor, here.places) / np.maximum(power.sum(axis=1), 1)[:, None]
        loudest[floor] = here.amplitudes.max(axis=0).toarray().ravel()
    joined = [waiting.pop(int(loudest[waiting].sum(axis=1).argmax()))]
    while waiting:
        # A pair of centres is as trustworthy as the weaker of the two is loud.
        weights = np.minimum(loudest[waiting][:, None], loudest[joined]) ** 2
        best = int(weights.sum(axis=(1, 2)).argmax())
        floor, shared = waiting.pop(best), weights[best] > 0
        if shared.any(axis=0).sum() >= _LEAST_SHARED:
            alignment.shifts[floor] = _shift((centres[joined] - centres[floor])[shared], weights[best][shared])
            centres[floor] += alignment.shifts[floor]
        joined.append(floor)
    return alignment


def _shift(shifts: F64, weights: F64) -> F64:
    """Return the weighted geometric median, or no shift if it is within the scatter: most plans share an origin."""
    median = np.average(shifts, axis=0, weights=weights)
    for _ in range(_MEDIAN_ROUNDS):
        median = np.average(shifts, axis=0, weights=weights / (np.hypot(*(shifts - median).T) + 1))
    scatter_m = np.average(np.hypot(*(shifts - median).T), weights=weights)
    return np.asarray(median * (np.hypot(*median) > scatter_m))
