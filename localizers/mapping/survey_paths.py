"""Reconstructs a surveyor's path between the marks of the truth, using steps to find the pauses and the bends."""

import numpy as np

from aisleway.arrays import F64
from localizers.reckoning.gait import HEADING, LENGTH, STEP_S, UNKNOWN, T

_CREEP_M_S = 0.05
"""A small speed that is added throughout, so that a leg with no steps, as with a trolley, is covered at an even
pace."""
_MAX_MISS = 0.6
"""How far dead reckoning may miss a leg's end mark, as a fraction of the distance walked, for its bends to be used."""
_SLACK_M = 1.5
"""The distance by which dead reckoning may miss a mark in addition to `_MAX_MISS`."""


def walked_path(times: F64, places: F64, steps: F64, bearing: F64) -> tuple[F64, F64]:
    """Return the times and places of a path that passes through the marks `times`, `places` and follows the steps.

    `bearing` is the bearing of the floor at each mark, in degrees.
    """
    if not len(steps):
        return times, places
    t = np.unique(np.concatenate((times, steps[:, T], steps[:, T] - STEP_S)))
    t = t[(t >= times[0]) & (t <= times[-1])]
    ends = np.column_stack((steps[:, T] - STEP_S, steps[:, T]))
    ends[1:, 0] = np.maximum(ends[1:, 0], ends[:-1, 1])

    def cumulative(amounts: F64) -> F64:
        total = np.cumsum(amounts)
        return np.asarray(np.interp(t, ends.ravel(), np.column_stack((total - amounts, total)).ravel()))

    angle = np.radians(steps[:, HEADING] - np.interp(steps[:, T], times, bearing))
    reach = steps[:, LENGTH] * (steps[:, HEADING] != UNKNOWN)
    reckoned = np.column_stack((cumulative(reach * np.sin(angle)), cumulative(reach * np.cos(angle))))
    walked = cumulative(steps[:, LENGTH]) + _CREEP_M_S * (t - t[0])
    marks = np.searchsorted(t, times)

    def between_marks(values: F64) -> F64:
        return np.column_stack([np.interp(walked, walked[marks], column) for column in values.T])

    miss_m = np.hypot(*np.diff(places - reckoned[marks], axis=0).T)
    plausible = np.append(miss_m < _MAX_MISS * np.diff(walked[marks]) + _SLACK_M, False)
    bends = (reckoned - between_marks(reckoned[marks])) * plausible[np.searchsorted(times, t, side="right") - 1, None]
    return t, between_marks(places) + bends
