"""The building blocks of the papers' particle filters: weights, resampling, and the area that particles may occupy."""

import numpy as np

from aisleway.arrays import F64, I64, Bool
from localizers.free_space import FREE, FreeSpace


def gaussian_log(misfit: F64, sigma: F64 | float) -> F64:
    """Return the log density of a zero-mean Gaussian at each misfit."""
    return np.asarray(-0.5 * (misfit / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi)))


def normalized(log_weights: F64) -> F64:
    """Convert log weights to weights that sum to 1."""
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def resample(weights: F64, random: np.random.Generator) -> I64:
    """Return the indices of particles drawn in proportion to their weights.

    The resampling is systematic, which adds less noise than independent draws.
    """
    marks = (np.arange(len(weights)) + random.random()) / len(weights)
    return np.minimum(np.searchsorted(np.cumsum(weights), marks, side="right"), len(weights) - 1)


def centre(points: F64, weights: F64) -> tuple[F64, float]:
    """Return the weighted mean of the points, and their total variance about it."""
    mean = (points * weights[:, None]).sum(axis=0)
    return mean, float((weights * ((points - mean) ** 2).sum(axis=1)).sum())


class WalkableArea:
    """A grid of the places on one floor where a person can stand."""

    def __init__(self, space: FreeSpace, floor: int) -> None:
        first, columns, rows = space.shape[floor].tolist()
        self._free = space.cells[first : first + columns * rows].reshape(rows, columns) == FREE
        if not self._free.any():
            self._free = ~self._free
        self._cells = np.flatnonzero(self._free).astype(np.int32)
        self.corner, self._cell_m = space.place[floor, :2].astype(np.float64), 1 / float(space.place[floor, 2])
        self.size_m = np.array((columns, rows)) * self._cell_m

    def is_free(self, points: F64) -> Bool:
        cells = ((points - self.corner) / self._cell_m).astype(np.int64)
        rows, columns = self._free.shape
        return np.asarray(self._free[np.clip(cells[..., 1], 0, rows - 1), np.clip(cells[..., 0], 0, columns - 1)])

    def is_clear(self, start: F64, end: F64) -> Bool:
        """Return whether each move meets no wall. Five points are tested, which suffices for about a step."""
        return np.asarray(self.is_free(start + np.linspace(0.2, 1, 5)[:, None, None] * (end - start)).all(axis=0))

    def anywhere(self, count: int, random: np.random.Generator) -> F64:
        """Draw points uniformly from the walkable area."""
        row, column = np.divmod(self._cells[random.integers(len(self._cells), size=count)], self._free.shape[1])
        return np.asarray(self.corner + (np.column_stack((column, row)) + random.random((count, 2))) * self._cell_m)
