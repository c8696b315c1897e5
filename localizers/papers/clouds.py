"""The parts of a particle filter, and the floor that its particles live on."""

import numpy as np

from aisleway.arrays import F64, I64, Bool
from localizers.free_space import FREE, FreeSpace


def gaussian_log(misfit: F64, sigma: F64 | float) -> F64:
    return np.asarray(-0.5 * (misfit / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi)))


def normalized(log_weights: F64) -> F64:
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def resample(weights: F64, random: np.random.Generator) -> I64:
    """Each is drawn in proportion to its weight. Systematically, which adds less noise than drawing one by one."""
    marks = (np.arange(len(weights)) + random.random()) / len(weights)
    return np.minimum(np.searchsorted(np.cumsum(weights), marks, side="right"), len(weights) - 1)


def centre(points: F64, weights: F64) -> tuple[F64, float]:
    """The weighted mean, and the whole variance about it."""
    mean = (points * weights[:, None]).sum(axis=0)
    return mean, float((weights * ((points - mean) ** 2).sum(axis=1)).sum())


class WalkableArea:
    """Where one can stand on one floor."""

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
        """Whether each move, of about a step, meets no wall."""
        return np.asarray(self.is_free(start + np.linspace(0.2, 1, 5)[:, None, None] * (end - start)).all(axis=0))

    def anywhere(self, count: int, random: np.random.Generator) -> F64:
        row, column = np.divmod(self._cells[random.integers(len(self._cells), size=count)], self._free.shape[1])
        return np.asarray(self.corner + (np.column_stack((column, row)) + random.random((count, 2))) * self._cell_m)
