"""Fits a Gaussian process to what path loss leaves unexplained for one anchor, and renders it as a tile.

    residual(place) = the source's own offset + shadowing, which varies smoothly + fading, which is new at each point

The sizes of the three terms and the correlation distance of shadowing are fitted to the survey, so that no kind of
building is assumed.
"""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from aisleway.arrays import F64
from localizers.survey_model import TILE_STEP_DB, Tile

_SQUARE_M = 0.5
"""The smallest side of the squares in which residuals are averaged, and of a tile's cells."""
_MAX_POINTS = 400
_MAX_FITTED_SOURCES = 40
_MAX_TILE_CELLS = 6_000
_READING_NOISE_DB = 4.0
_SILENT_FROM_M, _SILENT_DB_PER_M, _SILENT_DB = 2.5, 3.0, 12.0
"""How much nearer the survey must have come to a place than to any reading of the source, for the map to be lowered
there; by how much for each further metre; and by how much at most."""


class ResidualPoints(NamedTuple):
    """One source's residuals on one floor, averaged where they were measured close together."""

    places: F64
    residual_db: F64
    readings: F64
    """The number of readings that each point averages."""


class Shadowing(NamedTuple):
    """The Gaussian process's hyperparameters. The defaults are the prior, which prevails if the survey is small."""

    offset_db: float = 3.0
    shadowing_db: float = 3.0
    reach_m: float = 4.0
    """The distance over which the correlation of shadowing falls to 1/e. The other fields are standard deviations."""
    fading_db: float = 2.5

    def covariance(self, distance_m: F64) -> F64:
        """Return the covariance at these distances: Gudmundson's exponential, plus the offset that all places share."""
        return self.offset_db**2 + self.shadowing_db**2 * np.exp(-distance_m / self.reach_m)

    def covariance_matrix(self, points: ResidualPoints) -> F64:
        """Return the covariance matrix of the points' residuals, with fading and reading noise on its diagonal."""
        noise = self.fading_db**2 + _READING_NOISE_DB**2 / points.readings
        return self.covariance(cdist(points.places, points.places)) + np.diag(noise)


def average_residuals(places: F64, residual_db: F64) -> ResidualPoints:
    """Average the residuals within squares, which are enlarged until few enough points remain."""
    size_m = _SQUARE_M
    while True:
        cells = np.floor(places / size_m).astype(np.int64)
        _, point, readings = np.unique((cells[:, 0] << 32) + cells[:, 1], return_inverse=True, return_counts=True)
        if len(readings) <= _MAX_POINTS:
            x, y, mean = (np.bincount(point, column) / readings for column in (*places.T, residual_db))
            return ResidualPoints(np.column_stack((x, y)), mean, readings.astype(np.float64))
        size_m *= 1.25


def fit_shadowing(sources: list[ResidualPoints]) -> Shadowing:
    """Fit the hyperparameters by maximising the marginal likelihood of a sample of the sources.

    Each hyperparameter has a log-normal prior.
    """
    sample = sources[:: 1 + len(sources) // _MAX_FITTED_SOURCES]
    prior = np.log(Shadowing())

    def cost(logs: F64) -> float:
        shadowing, total = Shadowing(*np.exp(logs)), 2 * float(((logs - prior) ** 2).sum())
        for points in sample:
            factor = cho_factor(shadowing.covariance_matrix(points), check_finite=False)
            total += 0.5 * points.residual_db @ cho_solve(factor, points.residual_db) + np.log(np.diag(factor[0])).sum()
        return total

    bounds = [(value - 2.5, value + 2.5) for value in prior]
    best = minimize(cost, prior, method="L-BFGS-B", bounds=bounds, options={"maxiter": 15, "ftol": 1e-5})
    return Shadowing(*np.exp(best.x).tolist())


def render_tile(points: ResidualPoints, shadowing: Shadowing, floor: str) -> Tile:
    """Return a tile of the posterior mean and standard deviation, out to where the survey says nothing more."""
    low, high = points.places.min(axis=0) - 2 * shadowing.reach_m, points.places.max(axis=0) + 2 * shadowing.reach_m
    cell_m = max(_SQUARE_M, float(np.sqrt((high - low).prod() / _MAX_TILE_CELLS)))
    x, y = (
        start + cell_m * (np.arange(np.ceil((end - start) / cell_m)) + 0.5)
        for start, end in zip(low, high, strict=True)
    )
    centres = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    lower = np.linalg.cholesky(shadowing.covariance_matrix(points))
    explained = solve_triangular(lower, shadowing.covariance(cdist(points.places, centres)), lower=True)
    mean = solve_triangular(lower, points.residual_db, lower=True) @ explained
    spread = np.sqrt(np.maximum(shadowing.covariance(np.zeros(1)) - (explained**2).sum(axis=0), 0))
    cells = np.clip(np.rint(np.stack((mean, spread), axis=-1) / TILE_STEP_DB), -127, 127).astype(np.int8)
    return Tile(floor, float(low[0]), float(low[1]), cell_m, cells.reshape(len(y), len(x), 2))


def lower_where_silent(tile: Tile, heard: F64, visited: KDTree) -> Tile:
    """Return the tile, lowered where the survey went but had no reading of its source.

    A map of the readings that arrived levels off just above the sensitivity. Left so, it would explain the readings of
    a weak tag as well from far away as from nearby. `heard` is the places with a reading, and `visited` all of them.
    """
    rows, columns = tile.cells.shape[:2]
    centres = (tile.left, tile.bottom) + tile.cell_m * (np.indices((rows, columns))[::-1].transpose(1, 2, 0) + 0.5)
    beyond_m = KDTree(heard).query(centres)[0] - visited.query(centres)[0] - _SILENT_FROM_M
    cells = tile.cells.copy()
    lowered = cells[..., 0] - np.rint(np.clip(_SILENT_DB_PER_M * beyond_m, 0, _SILENT_DB) / TILE_STEP_DB)
    cells[..., 0] = np.maximum(lowered, -127)
    return replace(tile, cells=cells)
