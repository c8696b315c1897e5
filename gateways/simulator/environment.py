"""Builds the parts of the radio simulation that are fixed for a whole run: obstacles, walls and noise tables."""

from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.special import gammaincinv, ndtri

from aisleway.site.records import Site
from gateways.simulator.hashing import seed_key
from gateways.simulator.settings import SimulationSettings
from gateways.simulator.shelf_move import ShelfMove

OBSTACLE_CELL_M = 0.2
"""The side of a cell in the grid of obstacles."""
FIELD_CELLS = 512
"""The side of the shadowing field, in cells. It must be a power of two, since indices wrap by a bit mask."""
FIELD_CELLS_PER_LENGTH = 8
"""The number of cells of the shadowing field in one correlation length."""
QUANTILES = 4096
"""The size of the fading and jitter tables. It must be a power of two, since a bit mask picks an entry."""
RENEWAL_CELL_M = 0.5
"""The side of a cell in the grid that says where the shadowing has changed."""

_RENEWAL_M = (2.0, 4.0)
"""The distance from a moved shelf up to which the shadowing is all new, and from which it is unchanged.

The first is about the middle of the aisle beside it. Both are assumed, not measured.
"""
_MOVED_DENSITY = 4
"""The value of an ordinary obstacle's cells after a move, which leaves room for lighter and denser shelves."""
_NAKAGAMI_SHAPE = 1.35
"""The shape of the gamma distribution of fading power (Nakagami's m).

In dB it gives a standard deviation of 4.6 and a skew toward weak signals, as measured in the office data set.
"""


class RadioEnvironment(NamedTuple):
    """A site's obstacles and walls and a run's noise tables, as arrays for the propagation kernel."""

    solid: NDArray[np.uint8]
    """The grid of obstacles by floor, column and row: above 0 where an obstacle covers the cell's centre.

    The value is the obstacle's density, which is `full_density` unless it was restocked. The last column and row are
    empty.
    """
    left: float
    """The x of the obstacle grid's left edge."""
    bottom: float
    """The y of the obstacle grid's bottom edge."""
    walls: NDArray[np.float64]
    """The wall segments, each as a row with the x and y of both ends and the floor's index."""
    shadowing_db: NDArray[np.float32]
    """A random field of shadowing that wraps around. Each station's map is this field at its own offset."""
    fading_db: NDArray[np.float32]
    """Evenly spaced quantiles of the fading, from which a hash picks one."""
    jitter_db: NDArray[np.float32]
    """Evenly spaced quantiles of the jitter, from which a hash picks one."""
    full_density: float = 1.0
    """The value in `solid` of an obstacle that has the settings' loss per metre."""
    renewal: NDArray[np.float32] = np.zeros((0, 0, 0), np.float32)
    """The share of the shadowing's variance that moved shelves have replaced, by floor, column and row.

    It is empty if no shelf has moved.
    """
    renewal_left: float = 0.0
    renewal_bottom: float = 0.0


def build_environment(site: Site, settings: SimulationSettings, seed: int) -> RadioEnvironment:
    """Rasterize a site's obstacles, list its walls, and build the noise tables for these settings and this seed."""
    probabilities = (np.arange(QUANTILES) + 0.5) / QUANTILES
    fading = np.log10(gammaincinv(_NAKAGAMI_SHAPE, probabilities))
    return RadioEnvironment(
        *_solid_cells(site),
        walls=_wall_segments(site),
        shadowing_db=(settings.shadowing_db * _correlated_field(seed)).astype(np.float32),
        fading_db=(settings.fading_db * (fading - fading.mean()) / fading.std()).astype(np.float32),
        jitter_db=(settings.jitter_db * ndtri(probabilities)).astype(np.float32),
    )


def after_move(environment: RadioEnvironment, move: ShelfMove) -> RadioEnvironment:
    """Return an environment with the moved shelves at their new places and densities, and new shadowing around them."""
    solid, left, bottom = _solid_cells(move.site)
    solid *= _MOVED_DENSITY
    x, y = (
        edge + (np.arange(n) + 0.5) * OBSTACLE_CELL_M for edge, n in zip((left, bottom), solid.shape[1:], strict=True)
    )
    for shelf in move.shelves:
        solid[move.floor, shapely.intersects_xy(shelf.after, x[:, None], y)] = round(_MOVED_DENSITY * shelf.loss_factor)

    changed = shapely.union_all([shape for shelf in move.shelves for shape in (shelf.before, shelf.after)])
    near_m, far_m = _RENEWAL_M
    west, south, east, north = changed.buffer(far_m).bounds
    x, y = (np.arange(low, high, RENEWAL_CELL_M) + RENEWAL_CELL_M / 2 for low, high in ((west, east), (south, north)))
    renewal = np.zeros((len(solid), len(x), len(y)), np.float32)
    points = np.ravel(np.asarray(shapely.points(*np.meshgrid(x, y, indexing="ij"))))
    found, away_m = shapely.STRtree(shapely.get_parts(changed)).query_nearest(points, far_m, return_distance=True)
    renewal[move.floor].flat[found[0]] = np.minimum((far_m - away_m) / (far_m - near_m), 1)
    return environment._replace(
        solid=solid,
        left=left,
        bottom=bottom,
        full_density=float(_MOVED_DENSITY),
        renewal=renewal,
        renewal_left=west,
        renewal_bottom=south,
    )


def _solid_cells(site: Site) -> tuple[NDArray[np.uint8], float, float]:
    """Return the grid of obstacles, and the x and y of its lower left corner."""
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


def _wall_segments(site: Site) -> NDArray[np.float64]:
    """Return every straight segment of the site's walls, as rows of x and y of both ends and the floor's index."""
    segments = [np.empty((0, 5))]
    for index, floor in enumerate(site.floors):
        for wall in floor.plan.geometries("wall"):
            for line in shapely.get_parts(wall):
                corners = shapely.get_coordinates(line)
                segments.append(np.column_stack([corners[:-1], corners[1:], np.full(len(corners) - 1, index)]))
    return np.concatenate(segments)


def _correlated_field(seed: int) -> NDArray[np.float64]:
    """Return a Gaussian field with unit variance and a correlation of exp(−distance / length) (Gudmundson's model).

    It is made by filtering white noise.
    """
    steps = np.minimum(np.arange(FIELD_CELLS), FIELD_CELLS - np.arange(FIELD_CELLS))
    spectrum = np.fft.rfft2(np.exp(-np.hypot(steps[:, None], steps) / FIELD_CELLS_PER_LENGTH)).real
    white = np.random.default_rng([seed_key(seed), FIELD_CELLS]).standard_normal((FIELD_CELLS, FIELD_CELLS))
    return np.fft.irfft2(np.fft.rfft2(white) * np.sqrt(np.maximum(spectrum, 0)))
