"""Learns each anchor's map from stays.

The map is the model that learning began from, plus a correction of the site's loss in obstacles, plus kernel
regressions of what is left, from coarse to fine. Each regression is shrunk toward zero by its evidence, in which a
device counts once in each place, however long it stayed and however much it sent.
"""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.ndimage import gaussian_filter

from aisleway.arrays import F32, F64, I32, I64, Bool
from aisleway.site.records import Site
from localizers.free_space import FreeSpace
from localizers.interface import Correction
from localizers.learning.residuals import Prediction, path_loss_db, tile_db
from localizers.learning.stays import Stays
from localizers.obstruction import depth_m
from localizers.radio_model import RadioModel, Sources
from localizers.survey_model import TILE_STEP_DB, SurveyedSource, Tile

_SCALES = ((4.0, 6.0), (1.5, 8.0), (0.6, 24.0))
"""The width of each regression's kernel in metres, and the evidence at which half of its mean is believed."""
_OBSTACLE_PRIOR_DB = 1.0
"""The prior standard deviation of the correction to the loss in each metre of obstacle."""
_NEWTON_STEPS = 4
_VISIT_S = 2.0
"""The time in a place at which a device has half of the most weight that it can have there."""
_LINK_SPREAD_DB = 6.0
_CELL_M, _MAX_CELLS = 0.5, 10_000
_AROUND_ANCHOR_M, _MARGIN_M = 20.0, 8.0


class _Grid(NamedTuple):
    """The cells of one anchor's tile on one floor, and the links that fall on it."""

    anchor: int
    floor: int
    low: F64
    cell_m: float
    links: I64
    """The links, as indices into the flattened table of stays."""
    cells: I64
    """The cell of each link, as an index into the flattened `change_db`."""
    change_db: F64
    evidence: F64
    """The weight of the links close to each cell."""


def learn_anchor_maps(
    site: Site,
    model: RadioModel,
    space: FreeSpace,
    correction: Correction | None,
    stays: Stays,
    earlier: Sources | None = None,
) -> list[SurveyedSource]:
    """Return the map of every anchor that the stays have readings of, starting from the corrected model.

    `earlier` is the corrected sources of an earlier learned model. Its maps hold wherever these stays say little.
    """
    prediction = Prediction(model, space, correction, stays)
    sources, anchor = prediction.sources, stays.anchor
    quality = 2 / (1 + (stays.accuracy / np.median(stays.accuracy)) ** 2)
    x, y = stays.places.T[..., None]
    depth = depth_m(space, sources.floor[anchor], sources.x[anchor], sources.y[anchor], x, y)
    is_bare = ~sources.surveyed[anchor] & (sources.floor[anchor] == stays.floor[:, None])
    slope = _fit_obstacle_slope(prediction, depth * is_bare, quality * _visitor_weights(stays, _SCALES[0][0]))
    mappable = is_bare | (sources.surveyed[anchor] & (sources.tile[anchor, stays.floor[:, None]] >= 0))
    grids = _grids(site, prediction, space, stays, mappable & prediction.used)
    for scale_m, prior in _SCALES:
        weight = (quality * _visitor_weights(stays, scale_m))[:, None]
        score, information = ((one * weight).ravel() for one in prediction.residuals())
        for grid in grids:
            evidence = _smoothed(grid, information, scale_m)
            change_db = _smoothed(grid, score, scale_m) / (evidence + prior)
            grid.evidence[:] = np.maximum(grid.evidence, evidence * (scale_m < _SCALES[0][0]))
            grid.change_db[:] += change_db
            prediction.rssi.ravel()[grid.links] += change_db.ravel()[grid.cells]
        prediction.fit_levels()
    maps: dict[int, SurveyedSource] = {}
    receives = bool(stays.device_received.mean() > 0.5)
    for grid in grids:
        one, row = site.anchors[grid.anchor], grid.anchor
        level_db, exponent = float(model.sources.level_db[row, 0]), float(model.sources.exponent[row])
        source = SurveyedSource(one.id, one.floor, one.x, one.y, level_db, exponent, [])
        source = replace(source, as_emitter=bool(sources.surveyed_as_emitter[row]), learned=not sources.surveyed[row])
        maps.setdefault(row, source).tiles.append(_render(site, prediction, space, grid, slope, earlier, receives))
    return list(maps.values())


def _visitor_weights(stays: Stays, size_m: float) -> F64:
    """Return each stay's weight, such that those of one device in one square of this size sum to less than 1."""
    keys = np.column_stack((stays.visitor, stays.floor, np.floor(stays.places / size_m).astype(np.int64)))
    square = np.unique(keys, axis=0, return_inverse=True)[1]
    return np.asarray(stays.seconds / (np.bincount(square, stays.seconds) + _VISIT_S)[square])


def _fit_obstacle_slope(prediction: Prediction, depth: F32, weight: F64) -> float:
    """Fit the change in RSSI for each metre of obstacle, add it to the prediction, and return it."""
    slope, precision = 0.0, (_LINK_SPREAD_DB / _OBSTACLE_PRIOR_DB) ** 2
    for _ in range(_NEWTON_STEPS):
        score, information = (one * weight[:, None] for one in prediction.residuals())
        # What all of a stay's links share is the device's level, so only their differences count.
        centred = depth - ((depth * information).sum(axis=1) / (information.sum(axis=1) + 1e-6))[:, None]
        step = float(((centred * score).sum() - precision * slope) / ((centred**2 * information).sum() + precision))
        slope += step
        prediction.rssi += step * depth
        prediction.fit_levels()
    return slope


def _grids(site: Site, prediction: Prediction, space: FreeSpace, stays: Stays, used: Bool) -> list[_Grid]:
    """Lay a grid for each anchor and floor, over the anchor's surroundings and every place where it had a reading."""
    links, columns, sources = np.flatnonzero(used), used.shape[1], prediction.sources
    keys = stays.anchor.ravel()[links].astype(np.int64) * len(site.floors) + stays.floor[links // columns]
    order = np.argsort(keys, kind="stable")
    groups, starts = np.unique(keys[order], return_index=True)
    grids = []
    for key, own in zip(groups.tolist(), np.split(links[order], starts[1:]), strict=False):
        anchor, floor = divmod(key, len(site.floors))
        places, centre = stays.places[own // columns], np.array((sources.x[anchor], sources.y[anchor]))
        heard = places[stays.readings.ravel()[own] > 0]
        corners = np.vstack(
            (centre - _AROUND_ANCHOR_M, centre + _AROUND_ANCHOR_M, heard - _MARGIN_M, heard + _MARGIN_M)
        )
        place, shape = space.place[floor], space.shape[floor]
        low, high = np.clip((corners.min(axis=0), corners.max(axis=0)), place[:2], place[:2] + shape[1:] / place[2])
        cell_m = max(_CELL_M, float(np.sqrt((high - low).prod() / _MAX_CELLS)))
        size = np.maximum(np.ceil((high - low) / cell_m), 1).astype(np.int64)
        cell = np.floor((places - low) / cell_m).astype(np.int64)
        inside = ((cell >= 0) & (cell < size)).all(axis=1)
        cells = cell[inside, 1] * size[0] + cell[inside, 0]
        grids.append(_Grid(anchor, floor, low, cell_m, own[inside], cells, *np.zeros((2, *size[::-1]))))
    return grids


def _smoothed(grid: _Grid, values: F64, scale_m: float) -> F64:
    """Sum the values of the grid's links about each cell, under a Gaussian kernel whose peak is 1."""
    sigma, summed = scale_m / grid.cell_m, np.bincount(grid.cells, values[grid.links], grid.change_db.size)
    smoothed = gaussian_filter(summed.reshape(grid.change_db.shape), sigma, mode="constant", truncate=3)
    return np.asarray(smoothed * max(2 * np.pi * sigma**2, 1))


def _render(
    site: Site,
    prediction: Prediction,
    space: FreeSpace,
    grid: _Grid,
    slope: float,
    earlier: Sources | None,
    receives: bool,
) -> Tile:
    """Return the tile that holds the earlier model's map or obstacles, and all that was learned on top."""
    sources, (rows, columns) = prediction.sources, grid.change_db.shape
    x = (grid.low[0] + grid.cell_m * (np.arange(columns) + 0.5)).astype(np.float32)[None, :]
    y = (grid.low[1] + grid.cell_m * (np.arange(rows) + 0.5)).astype(np.float32)[:, None]
    anchor: I32 = np.full((rows, columns), grid.anchor, np.int32)
    mean_db = grid.change_db + tile_db(sources, anchor, grid.floor, x, y)
    spread_db: F32 = np.zeros((rows, columns), np.float32)
    if sources.surveyed[grid.anchor]:
        spread_db = tile_db(sources._replace(cells=sources.cells[:, ::-1]), anchor, grid.floor, x, y)
    else:
        mean_db += slope * depth_m(space, sources.floor[anchor], sources.x[anchor], sources.y[anchor], x, y)
    if earlier and earlier.tile[grid.anchor, grid.floor] >= 0:
        line_db = (earlier.level_db - sources.level_db)[grid.anchor, int(receives)] - (
            earlier.exponent[grid.anchor] - sources.exponent[grid.anchor]
        ) * path_loss_db(sources, anchor, abs(grid.floor - sources.floor[grid.anchor]), x, y)
        mean_db += (line_db + tile_db(earlier, anchor, grid.floor, x, y) - mean_db) / (1 + grid.evidence) ** 2
    both_db = np.stack((mean_db, spread_db), axis=-1, dtype=np.float64)
    cells = np.clip(np.rint(both_db / TILE_STEP_DB), -127, 127).astype(np.int8)
    return Tile(site.floors[grid.floor].id, float(grid.low[0]), float(grid.low[1]), grid.cell_m, cells)
