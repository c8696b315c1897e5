"""Checks the stored maps, and converts them to flat arrays that kernels can read."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt

from aisleway.arrays import F32, I8, I32, I64, U8, Bool
from aisleway.errors import InputError
from aisleway.site.records import Site
from localizers.mapping.stored import CELL_M, GROUND_CELL_M, RADIOS, FloorMap, RadioLayer, SurveyMaps

_BACKGROUND_M, _MAX_BACKGROUND = 15.0, 2.0
"""The distance from the survey at which each emitter's background amplitude reaches 1, which is `faint_db`, and the
most that it grows to. A place that expected nothing, as in a model of release 0.1.0, would explain any flat scan."""


class RadioMap(NamedTuple):
    """The radio map of all floors. Each floor has a regular grid of nodes, of which the mapped ones are its cells."""

    place: F32
    """The left, bottom and nodes per metre of each floor's grid."""
    shape: I32
    """The first index in `cell_of`, the columns and the rows of each floor's grid."""
    cell_of: I32
    """The cell that is nearest to each node."""
    first_cell: I32
    """The index of each floor's first cell, and then the number of cells."""
    cells: F32
    """Three rows with a column per cell: its x, its y and its distance to the survey."""
    total: F32
    """The sum of all emitters' mean amplitudes, by radio and cell. It includes a faint background of every emitter."""
    log_variance: F32
    """ln of the map's variance relative to that on a surveyed path, by radio and cell."""
    faint_db: F32
    """The RSSI that is each radio's unit of amplitude."""
    radio: I32
    """Each emitter's radio, BLE or WIFI."""
    spans: I64
    """The run of cells on which each emitter is mapped on each floor: first index in `levels`, first cell, and
    length."""
    levels: U8
    """The quantised amplitudes of all runs, as in `RadioLayer.levels`."""
    log_area: F32 = np.zeros(0, np.float32)
    """ln of the number of nodes that each cell stands for."""


class GroundGrids(NamedTuple):
    """The ground maps of all floors, with one row per floor. A floor that was not walked has a grid of no columns."""

    place: F32
    """The left, bottom and cells per metre of each floor's grid."""
    shape: I32
    """The first row in `cells`, the columns and the rows of each floor's grid."""
    usual_ut: F32
    """Each floor's median magnetic field, upward and horizontal."""
    magnetic: Bool
    """Whether the field was measured on each floor."""
    cells: I8
    """The cells of all grids, each with the four values of `GroundMap.cells`."""


def floor_index(site: Site, floor: str) -> int:
    """Return the index of a floor that a model names. Raise InputError if the site has no such floor."""
    index = site.floor_index(floor)
    if index is None:
        raise InputError(f"has a floor {floor!r}, which the site {site.id} lacks")
    return index


def build_radio_map(site: Site, maps: SurveyMaps) -> RadioMap:
    """Join the floors' stored radio maps. Raise InputError if they are damaged or name an unknown floor."""
    floors = len(site.floors)
    by_floor = {floor_index(site, one.floor): one for one in maps.floors}
    known_radios = len(maps.radios) == len(maps.emitters) and set(maps.radios) <= set(range(RADIOS))
    if not known_radios or not all(_is_consistent(one, maps) for one in maps.floors):
        raise InputError("is damaged: the parts of its radio map do not fit together")
    counts = [len(by_floor[i].away_m) if i in by_floor else 0 for i in range(floors)]
    first_cell = np.cumsum([0, *counts]).astype(np.int32)
    place, shape = np.ones((floors, 3), np.float32), np.zeros((floors, 3), np.int32)
    cells, (total, log_variance) = (
        np.zeros((3, first_cell[-1]), np.float32),
        np.zeros((2, RADIOS, first_cell[-1]), np.float32),
    )
    spans = np.zeros((len(maps.emitters), floors, 3), np.int64)
    log_area = np.zeros(first_cell[-1], np.float32)
    cell_of, levels = [np.empty(0, np.int32)], [np.empty(0, np.uint8)]
    for i, one in by_floor.items():
        own, (row, column) = slice(first_cell[i], first_cell[i + 1]), np.nonzero(one.mapped)
        place[i], shape[i] = (one.left, one.bottom, 1 / CELL_M), (sum(map(len, cell_of)), *one.mapped.shape[::-1])
        numbers = first_cell[i] + np.cumsum(one.mapped).reshape(one.mapped.shape) - 1
        nearest = distance_transform_edt(~one.mapped, return_distances=False, return_indices=True)
        cell_of.append(numbers[nearest[0], nearest[1]].astype(np.int32).ravel())
        cells[:, own] = one.left + CELL_M * column, one.bottom + CELL_M * row, one.away_m
        log_area[own] = 0 if one.area is None else np.log(one.area, dtype=np.float32)
        for layer in one.layers:
            total[layer.radio, own], log_variance[layer.radio, own] = layer.total, layer.doubt
            offsets = sum(map(len, levels)) + np.cumsum(layer.cells, dtype=np.int64) - layer.cells
            spans[layer.emitters, i] = np.column_stack((offsets, first_cell[i] + layer.first_cell, layer.cells))
            levels.append(layer.levels)
    faint_db, radio = np.array(maps.faint_db, np.float32), np.array(maps.radios, np.int32)
    total += np.bincount(radio, minlength=RADIOS)[:, None] * np.minimum(cells[2] / _BACKGROUND_M, _MAX_BACKGROUND)
    return RadioMap(
        place,
        shape,
        np.concatenate(cell_of),
        first_cell,
        cells,
        total,
        log_variance,
        faint_db,
        radio,
        spans,
        np.concatenate(levels),
        log_area,
    )


def _is_consistent(one: FloorMap, maps: SurveyMaps) -> bool:
    """Return whether a stored floor's shapes and indices are consistent. The kernels check no bounds."""

    def fits(layer: RadioLayer) -> bool:
        return bool(
            0 <= layer.radio < RADIOS
            and layer.total.shape == layer.doubt.shape == one.away_m.shape
            and layer.emitters.shape == layer.first_cell.shape == layer.cells.shape
            and ((layer.emitters >= 0) & (layer.emitters < len(maps.emitters))).all()
            and ((layer.first_cell >= 0) & (layer.cells >= 0)).all()
            and (layer.first_cell.astype(np.int64) + layer.cells <= len(one.away_m)).all()
            and layer.levels.dtype == np.uint8
            and layer.levels.shape == (layer.cells.sum(),)
        )

    grid = one.mapped.dtype == np.bool_ and one.mapped.ndim == 2 and min(one.mapped.shape) > 1
    areas = one.area is None or (one.area.shape == one.away_m.shape and bool((one.area > 0).all()))
    is_placed = bool(np.isfinite((one.left, one.bottom)).all())
    return grid and areas and is_placed and 0 < one.mapped.sum() == len(one.away_m) and all(map(fits, one.layers))


def build_ground_grids(site: Site, maps: SurveyMaps) -> GroundGrids:
    """Join the floors' stored ground maps. Raise InputError if they are damaged or name an unknown floor."""
    floors = len(site.floors)
    place, shape = np.ones((floors, 3), np.float32), np.zeros((floors, 3), np.int32)
    usual_ut, magnetic = np.zeros((floors, 2), np.float32), np.zeros(floors, np.bool_)
    cells = [np.empty((0, 4), np.int8)]
    for one in maps.grounds:
        if one.cells.dtype != np.int8 or one.cells.shape[2:] != (4,) or not one.cells.size:
            raise InputError(f"is damaged: the magnetic map of floor {one.floor} is not a grid")
        if not np.isfinite((one.left, one.bottom)).all():
            raise InputError(f"is damaged: the corner of the magnetic map of floor {one.floor} is not a number")
        i = floor_index(site, one.floor)
        place[i], shape[i] = (one.left, one.bottom, 1 / GROUND_CELL_M), (sum(map(len, cells)), *one.cells.shape[1::-1])
        usual_ut[i], magnetic[i] = one.usual_ut or (0.0, 0.0), one.usual_ut is not None
        cells.append(one.cells.reshape(-1, 4))
    return GroundGrids(place, shape, usual_ut, magnetic, np.concatenate(cells))
