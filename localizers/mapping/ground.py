"""Fits a floor's ground map: the distance to the surveyed paths, and the magnetic field along them.

Steel bends the earth's field differently from one metre to the next. That cannot find a phone on its own, but it tells
apart places that the radio cannot.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter

from aisleway.arrays import F64, I32
from localizers.mapping.stored import (
    ACROSS,
    AWAY,
    AWAY_STEP_M,
    FIELD_SPREAD,
    FIELD_STEP_UT,
    GROUND_CELL_M,
    UP,
    GroundMap,
)

_MARGIN_M = 8.0
_NEAR_M, _AROUND_M = 1.0, 3.0
"""The standard deviations of the two Gaussian windows over which the field is averaged."""
_STEPS_FOR_NEAR, _STEPS_FOR_AROUND = 1.0, 8.0
"""The number of steps at which each window's mean outweighs its prior: the wider window's mean, or the floor's
median."""
_MIN_SPREAD_UT = 1.0


class MagneticSamples(NamedTuple):
    """The true place of each step of a survey, and the magnetic field that was measured during it."""

    floor: I32
    places: F64
    field_ut: F64
    """The field's upward component and its horizontal magnitude, in µT, or NaN where it was not measured."""


def fit_ground_map(floor: str, places: F64, field_ut: F64) -> GroundMap:
    """Fit one floor's ground map to the places of a survey's steps and the field at each."""
    low = places.min(axis=0) - _MARGIN_M
    column, row = ((places - low) / GROUND_CELL_M).astype(np.intp).T
    shape = (row.max() + round(_MARGIN_M / GROUND_CELL_M), column.max() + round(_MARGIN_M / GROUND_CELL_M))
    values = np.zeros((*shape, 4))
    unwalked = np.ones(shape, np.bool_)
    unwalked[row, column] = False
    values[..., AWAY] = distance_transform_edt(unwalked, GROUND_CELL_M) / AWAY_STEP_M
    measured, usual_ut = np.isfinite(field_ut).all(axis=1), None

    def summed(value: F64 | float, within_m: float) -> F64:
        grid, sigma = np.zeros(shape), within_m / GROUND_CELL_M
        np.add.at(grid, (row[measured], column[measured]), value)
        return np.asarray(gaussian_filter(grid, sigma, mode="constant") * 2 * np.pi * sigma**2)

    if measured.any():
        usual = np.median(field_ut[measured], axis=0)
        usual_ut, excess = (float(usual[0]), float(usual[1])), field_ut[measured] - usual
        near, around = summed(1.0, _NEAR_M) + _STEPS_FOR_NEAR, summed(1.0, _AROUND_M) + _STEPS_FOR_AROUND
        for component in (UP, ACROSS):
            wider = summed(excess[:, component], _AROUND_M) / around
            values[..., component] = (
                (summed(excess[:, component], _NEAR_M) + _STEPS_FOR_NEAR * wider) / near / FIELD_STEP_UT
            )
        spread_ut = max(float(np.sqrt((excess**2).mean())), _MIN_SPREAD_UT)
        values[..., FIELD_SPREAD] = spread_ut * np.sqrt(_STEPS_FOR_NEAR / near) / FIELD_STEP_UT
    return GroundMap(floor, float(low[0]), float(low[1]), np.clip(np.rint(values), -127, 127).astype(np.int8), usual_ut)
