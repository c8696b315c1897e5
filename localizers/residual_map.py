"""A Gaussian process over what path loss leaves unexplained, rendered as a tile.

residual(place) = the source's own offset + shadowing, which varies smoothly + fading, which is new at each spot.
The sizes of the three and the reach of shadowing are fitted to the survey, so no building is assumed.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from aisleway.arrays import F64
from localizers.survey_model import TILE_STEP_DB, Tile

_SPOT_M = 0.5
_MAX_SPOTS = 400
_MAX_FITTED_SOURCES = 40
_MAX_TILE_CELLS = 6_000
_READING_NOISE_DB = 4.0


class ResidualPoints(NamedTuple):
    """One source's residuals on one floor, averaged where they were measured close together."""

    places: F64
    residual_db: F64
    readings: F64


class Shadowing(NamedTuple):
    """The defaults are the prior, which decides where the survey is too small to."""

    offset_db: float = 3.0
    shadowing_db: float = 3.0
    reach_m: float = 4.0
    fading_db: float = 2.5

    def covariance(self, distance_m: F64) -> F64:
        """Gudmundson's exponential correlation, on top of the offset that all places share."""
        return self.offset_db**2 + self.shadowing_db**2 * np.exp(-distance_m / self.reach_m)

    def among(self, spots: ResidualPoints) -> F64:
        noise = self.fading_db**2 + _READING_NOISE_DB**2 / spots.readings
        return self.covariance(cdist(spots.places, spots.places)) + np.diag(noise)


def average_residuals(places: F64, residual_db: F64) -> ResidualPoints:
    size_m = _SPOT_M
    while True:
        cells = np.floor(places / size_m).astype(np.int64)
        _, spot, readings = np.unique((cells[:, 0] << 32) + cells[:, 1], return_inverse=True, return_counts=True)
        if len(readings) <= _MAX_SPOTS:
            x, y, mean = (np.bincount(spot, column) / readings for column in (*places.T, residual_db))
            return ResidualPoints(np.column_stack((x, y)), mean, readings.astype(np.float64))
        size_m *= 1.25


def fit_shadowing(sources: list[ResidualPoints]) -> Shadowing:
    """Maximise the marginal likelihood over a sample of the sources, with a log-normal prior on each parameter."""
    sample = sources[:: 1 + len(sources) // _MAX_FITTED_SOURCES]
    prior = np.log(Shadowing())

    def cost(logs: F64) -> float:
        shadowing, total = Shadowing(*np.exp(logs)), 2 * float(((logs - prior) ** 2).sum())
        for spots in sample:
            factor = cho_factor(shadowing.among(spots), check_finite=False)
            total += 0.5 * spots.residual_db @ cho_solve(factor, spots.residual_db) + np.log(np.diag(factor[0])).sum()
        return total

    bounds = [(value - 2.5, value + 2.5) for value in prior]
    best = minimize(cost, prior, method="L-BFGS-B", bounds=bounds, options={"maxiter": 15, "ftol": 1e-5})
    return Shadowing(*np.exp(best.x).tolist())


def render_tile(spots: ResidualPoints, shadowing: Shadowing, floor: str) -> Tile:
    """The posterior mean and spread, out to where the survey no longer says anything."""
    low, high = spots.places.min(axis=0) - 2 * shadowing.reach_m, spots.places.max(axis=0) + 2 * shadowing.reach_m
    cell_m = max(_SPOT_M, float(np.sqrt((high - low).prod() / _MAX_TILE_CELLS)))
    x, y = (
        start + cell_m * (np.arange(np.ceil((end - start) / cell_m)) + 0.5)
        for start, end in zip(low, high, strict=True)
    )
    centres = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    lower = np.linalg.cholesky(shadowing.among(spots))
    explained = solve_triangular(lower, shadowing.covariance(cdist(spots.places, centres)), lower=True)
    mean = solve_triangular(lower, spots.residual_db, lower=True) @ explained
    doubt = np.sqrt(np.maximum(shadowing.covariance(np.zeros(1)) - (explained**2).sum(axis=0), 0))
    cells = np.clip(np.rint(np.stack((mean, doubt), axis=-1) / TILE_STEP_DB), -127, 127).astype(np.int8)
    return Tile(floor, float(low[0]), float(low[1]), cell_m, cells.reshape(len(y), len(x), 2))
