"""Where a surveyor was between the marks of the truth. Steps know the pauses and the bends that straight lines miss."""

import numpy as np

from aisleway.arrays import F64
from localizers.reckoning.gait import HEADING, LENGTH, STEP_S, UNKNOWN, T

_CREEP_M_S = 0.05
"""Spreads a leg with no steps, such as one with a trolley, evenly over its time."""
_MAX_MISS = 0.6
"""Steps that end farther from a leg's mark than this share of their length are not believed."""
_SLACK_M = 1.5


def walked_path(times: F64, places: F64, steps: F64, bearing: F64) -> tuple[F64, F64]:
    """Times and places that pass through the marks. `bearing` is the floor's at each mark."""
    if not len(steps):
        return times, places
    t = np.unique(np.concatenate((times, steps[:, T], steps[:, T] - STEP_S)))
    t = t[(t >= times[0]) & (t <= times[-1])]
    ends = np.column_stack((steps[:, T] - STEP_S, steps[:, T]))
    ends[1:, 0] = np.maximum(ends[1:, 0], ends[:-1, 1])

    def so_far(amounts: F64) -> F64:
        total = np.cumsum(amounts)
        return np.asarray(np.interp(t, ends.ravel(), np.column_stack((total - amounts, total)).ravel()))

    angle = np.radians(steps[:, HEADING] - np.interp(steps[:, T], times, bearing))
    reach = steps[:, LENGTH] * (steps[:, HEADING] != UNKNOWN)
    reckoned = np.column_stack((so_far(reach * np.sin(angle)), so_far(reach * np.cos(angle))))
    walked = so_far(steps[:, LENGTH]) + _CREEP_M_S * (t - t[0])
    marks = np.searchsorted(t, times)

    def between_marks(values: F64) -> F64:
        return np.column_stack([np.interp(walked, walked[marks], column) for column in values.T])

    miss_m = np.hypot(*np.diff(places - reckoned[marks], axis=0).T)
    believed = np.append(miss_m < _MAX_MISS * np.diff(walked[marks]) + _SLACK_M, False)
    bends = (reckoned - between_marks(reckoned[marks])) * believed[np.searchsorted(times, t, side="right") - 1, None]
    return t, between_marks(places) + bends
