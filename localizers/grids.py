"""Kernels that find the cell of a floor's grid in which a point lies.

A grid is described by two arrays. `place` holds its left, its bottom and its cells per metre. `shape` holds the index
of its first cell, its columns and its rows. A point beyond the grid gets the nearest cell.
"""

import numpy as np

from aisleway.arrays import F32, I32
from localizers.kernel import f32, kernel


@kernel
def cell_index(x: float, y: float, place: F32, shape: I32) -> int:
    """Return the index of the cell that holds a point."""
    column = min(max(int((x - place[0]) * place[2]), 0), shape[1] - 1)
    row = min(max(int((y - place[1]) * place[2]), 0), shape[2] - 1)
    return int(shape[0] + row * shape[1] + column)


@kernel
def cell_indexes(x: F32, y: F32, move_x: F32, move_y: F32, share: float, place: F32, shape: I32, indexes: I32) -> None:
    """Fill `indexes` with the cell that lies the fraction `share` of the way along each move."""
    left, bottom, per_metre, along = place[0], place[1], place[2], f32(share)
    first, columns = shape[0], shape[1]
    last_column, last_row = f32(shape[1] - 1), f32(shape[2] - 1)
    for i in range(len(indexes)):
        column = min(max((x[i] + along * move_x[i] - left) * per_metre, f32(0)), last_column)
        row = min(max((y[i] + along * move_y[i] - bottom) * per_metre, f32(0)), last_row)
        indexes[i] = first + np.int32(row) * columns + np.int32(column)
