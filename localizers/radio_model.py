"""The RSSI to expect between a fixed source and any place: log-distance path loss, plus a survey's maps."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from aisleway.arrays import F32, I8, I32, Bool
from aisleway.errors import InputError
from aisleway.site.records import Site
from localizers.mapping.radio_map import GroundGrids, RadioMap, build_grounds, build_radio_map, floor_index
from localizers.mapping.stored import WIFI, SurveyMaps
from localizers.survey_model import TILE_STEP_DB, Fingerprints, SurveyedSource, SurveyModel, Tile, load_model

log = logging.getLogger(__name__)

DEFAULT_LEVEL_DB = -59.0
"""RSSI at 1 m of a 0 dBm emitter: the figure that iBeacons advertise unless told otherwise."""
DEFAULT_EXPONENT = 2.0
EXPONENT_RANGE = (1.0, 6.0)
"""No building has a path-loss exponent outside this, so no fit may give one."""
DEVICE_HEIGHT_M = 1.2
"""In a hand, in a pocket or on a trolley."""
ANCHOR_HEIGHT_M = 2.2
"""For an anchor whose z is not given."""
MIN_HEIGHT_GAP_M = 0.7
"""Nobody knows a device's height better than this, so it is never taken to be nearer to an anchor."""
STOREY_M = 4.0
FLOOR_LOSS_DB = 15.0
PIVOT_DB = 8.0
"""10 × log10 of a usual link's length, which is about 6 m. A learned exponent turns the path loss about there, so that
the devices' levels still hold when it changes."""

_MOVED_M = 1.0


class DetectionMap(NamedTuple):
    """How many gateways would hear a tag, as one grid a floor. See `localizers.detection_map`."""

    listens: Bool
    """By source: it is counted."""
    place: F32
    shape: I32
    cells: F32
    """ln of the count, and how much that grows with each dB of the tag's level."""


def empty_detection_map(sources: int) -> DetectionMap:
    empty = np.zeros((0, 3), np.float32)
    return DetectionMap(np.zeros(sources, np.bool_), empty, empty.astype(np.int32), empty)


class Sources(NamedTuple):
    """The model as kernels read it, one row an anchor."""

    floor: I32
    x: F32
    y: F32
    height_m: F32
    """Above a device on the same floor."""
    level_db: F32
    """Two columns: where the source receives, and where the device does."""
    exponent: F32
    trusted: Bool
    surveyed: Bool
    surveyed_as_emitter: Bool
    tile_step_db: F32
    """What one step of a cell of its tiles adds to the RSSI."""
    tile: I32
    """One column a floor: a row of the next two arrays, or -1."""
    tile_place: F32
    """Left, bottom, cells per metre."""
    tile_shape: I32
    """First row in `cells`, columns, rows."""
    cells: I8
    audience: DetectionMap


@dataclass(frozen=True)
class RadioModel:
    source_index: dict[str, int]
    """The site's anchors in their order, then the radio map's emitters in theirs."""
    sources: Sources
    """The anchors."""
    radio_map: RadioMap
    grounds: GroundGrids
    wifi: Bool
    """By source: it is an access point."""
    fingerprints: Fingerprints | None


def height_gap_m(z: float | None) -> float:
    return max(abs((ANCHOR_HEIGHT_M if z is None else z) - DEVICE_HEIGHT_M), MIN_HEIGHT_GAP_M)


def mapped_db(sources: Sources, tile: I32, x: F32, y: F32) -> F32:
    """Return what a survey's tiles add to the RSSI at some places, and 0 for a tile of -1. The arguments broadcast."""
    if not (tile >= 0).any():
        return np.zeros(np.broadcast_shapes(tile.shape, x.shape), np.float32)
    left, bottom, per_metre = np.moveaxis(sources.tile_place[tile], -1, 0)
    first, columns, rows = np.moveaxis(sources.tile_shape[tile], -1, 0)
    column = np.clip(((x - left) * per_metre).astype(np.int32), 0, columns - 1)
    row = np.clip(((y - bottom) * per_metre).astype(np.int32), 0, rows - 1)
    return np.asarray(np.float32(TILE_STEP_DB) * sources.cells[first + row * columns + column, 0] * (tile >= 0))


def load_radio_model(site: Site, path: Path | None = None) -> RadioModel:
    """The site's model: from `path`, or else the one that its site.yaml names, or else the default."""
    path = path or site.model
    if path is None:
        return build_radio_model(site)
    survey = load_model(path)
    if survey.site != site.id:
        log.warning("%s: was made for the site %s, not %s", path, survey.site, site.id)
    try:
        return build_radio_model(site, survey)
    except InputError as error:
        raise InputError(error.cause, path) from None


def build_radio_model(site: Site, survey: SurveyModel | None = None) -> RadioModel:
    sources = _anchor_sources(site, survey)
    tile = np.full((len(sources), len(site.floors)), -1, np.int32)
    tiles: list[Tile] = []
    for row, source in enumerate(sources):
        for one in source.tiles:
            if one.cells.dtype != np.int8 or one.cells.shape[2:] != (2,) or not one.cells.size or not one.cell_m > 0:
                raise InputError(f"is damaged: the map of {source.name} is not a grid")
            tile[row, floor_index(site, one.floor)] = len(tiles)
            tiles.append(one)
    shapes = np.array([one.cells.shape[:2] for one in tiles], np.int32).reshape(-1, 2)
    sizes = shapes.prod(axis=1)
    maps = survey.maps if survey else SurveyMaps()
    emitters = {name: len(sources) + i for i, name in enumerate(maps.emitters) if name not in site.anchor_index}
    return RadioModel(
        source_index={source.name: row for row, source in enumerate(sources)} | emitters,
        radio_map=build_radio_map(site, maps),
        grounds=build_grounds(site, maps),
        wifi=np.array([False] * len(sources) + [radio == WIFI for radio in maps.radios], np.bool_),
        fingerprints=survey.fingerprints if survey else None,
        sources=Sources(
            floor=np.array([floor_index(site, source.floor) for source in sources], np.int32),
            x=np.array([source.x for source in sources], np.float32),
            y=np.array([source.y for source in sources], np.float32),
            height_m=np.array([height_gap_m(anchor.z) for anchor in site.anchors], np.float32),
            level_db=np.array([(source.level_db,) * 2 for source in sources], np.float32).reshape(-1, 2),
            exponent=np.array([source.exponent for source in sources], np.float32),
            trusted=np.ones(len(sources), np.bool_),
            surveyed=np.array([bool(source.tiles) for source in sources], np.bool_),
            surveyed_as_emitter=np.array([source.as_emitter for source in sources], np.bool_),
            tile_step_db=np.full(len(sources), TILE_STEP_DB, np.float32),
            tile=tile,
            tile_place=np.array([(one.left, one.bottom, 1 / one.cell_m) for one in tiles], np.float32).reshape(-1, 3),
            tile_shape=np.column_stack((np.cumsum(sizes) - sizes, shapes[:, 1], shapes[:, 0])).astype(np.int32),
            cells=np.concatenate([np.empty((0, 2), np.int8), *(one.cells.reshape(-1, 2) for one in tiles)]),
            audience=empty_detection_map(len(sources)),
        ),
    )


def _anchor_sources(site: Site, survey: SurveyModel | None) -> list[SurveyedSource]:
    level_db, exponent = (survey.level_db, survey.exponent) if survey else (DEFAULT_LEVEL_DB, DEFAULT_EXPONENT)
    sources = [SurveyedSource(a.id, a.floor, a.x, a.y, level_db, exponent, []) for a in site.anchors]
    for surveyed in survey.anchors if survey else ():
        if (row := site.anchor_index.get(surveyed.name)) is None:
            continue
        now = sources[row]
        if now.floor != surveyed.floor or math.hypot(now.x - surveyed.x, now.y - surveyed.y) > _MOVED_M:
            log.warning("%s has moved since the survey, so its map is not used", now.name)
        else:
            sources[row] = replace(surveyed, name=now.name, x=now.x, y=now.y)
    return sources
