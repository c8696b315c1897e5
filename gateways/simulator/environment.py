"""What stays the same for a whole run: what stands in the way of signals, and the tables that noise comes from."""

from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.special import gammaincinv, ndtri

from aisleway.site.records import Site
from gateways.simulator.hashing import seed_key
from gateways.simulator.settings import SimulationSettings

OBSTACLE_CELL_M = 0.2
FIELD_CELLS = 512
FIELD_CELLS_PER_LENGTH = 8
QUANTILES = 4096

_NAKAGAMI_SHAPE = 1.35
"""Fading power is gamma-distributed. In dB this shape spreads by 4.6 and leans to the weak side, as the office does."""


class RadioEnvironment(NamedTuple):
    solid: NDArray[np.uint8]
    """By floor, column and row: 1 where an obstacle covers the cell's centre. The last column and row are empty."""
    left: float
    bottom: float
    walls: NDArray[np.float64]
    """A row for each straight piece: x and y of both ends, and the floor's index."""
    shadowing_db: NDArray[np.float32]
    """One field that wraps around. Each station's map starts at its own place in it."""
    fading_db: NDArray[np.float32]
    jitter_db: NDArray[np.float32]
    """Both are evenly spaced quantiles, to be picked from by a hash."""


def build_environment(site: Site, settings: SimulationSettings, seed: int) -> RadioEnvironment:
    shares = (np.arange(QUANTILES) + 0.5) / QUANTILES
    fading = np.log10(gammaincinv(_NAKAGAMI_SHAPE, shares))
    return RadioEnvironment(
        *_solid_cells(site),
        walls=_wall_pieces(site),
        shadowing_db=(settings.shadowing_db * _correlated_field(seed)).astype(np.float32),
        fading_db=(settings.fading_db * (fading - fading.mean()) / fading.std()).astype(np.float32),
        jitter_db=(settings.jitter_db * ndtri(shares)).astype(np.float32),
    )


def _solid_cells(site: Site) -> tuple[NDArray[np.uint8], float, float]:
    obstacles = [(i, shape) for i, floor in enumerate(site.floors) for shape in floor.plan.geometries("obstacle")]
    if not obstacles:
        return np.zeros((len(site.floors), 0, 0), np.uint8), 0.0, 0.0
    left, bottom, right, top = shapely.total_bounds([shape for _, shape in obstacles]).tolist()
    x = np.arange(left + OBSTACLE_CELL_M / 2, right + 2 * OBSTACLE_CELL_M, OBSTACLE_CELL_M)
    y = np.arange(bottom + OBSTACLE_CELL_M / 2, top + 2 * OBSTACLE_CELL_M, OBSTACLE_CELL_M)
    solid = np.zeros((len(site.floors), len(x), len(y)), np.uint8)
    for floor, shape in obstacles:
        columns, rows = slice(*np.searchsorted(x, shape.bounds[::2])), slice(*np.searchsorted(y, shape.bounds[1::2]))
        solid[floor, columns, rows] |= shapely.intersects_xy(shape, x[columns, None], y[None, rows])
    return solid, left, bottom


def _wall_pieces(site: Site) -> NDArray[np.float64]:
    pieces = [np.empty((0, 5))]
    for index, floor in enumerate(site.floors):
        for wall in floor.plan.geometries("wall"):
            for line in shapely.get_parts(wall):
                corners = shapely.get_coordinates(line)
                pieces.append(np.column_stack([corners[:-1], corners[1:], np.full(len(corners) - 1, index)]))
    return np.concatenate(pieces)


def _correlated_field(seed: int) -> NDArray[np.float64]:
    """Unit variance, and a correlation of exp(−distance / length) (Gudmundson), by filtering white noise."""
    steps = np.minimum(np.arange(FIELD_CELLS), FIELD_CELLS - np.arange(FIELD_CELLS))
    spectrum = np.fft.rfft2(np.exp(-np.hypot(steps[:, None], steps) / FIELD_CELLS_PER_LENGTH)).real
    white = np.random.default_rng([seed_key(seed), FIELD_CELLS]).standard_normal((FIELD_CELLS, FIELD_CELLS))
    return np.fft.irfft2(np.fft.rfft2(white) * np.sqrt(np.maximum(spectrum, 0)))
