"""The radio model, which predicts the RSSI between a source and any place: log-distance path loss plus a survey's maps.

A source is the fixed end of a link: an anchor, or an emitter on the radio map. A tile is a grid of corrections to one
anchor's path loss on one floor.
"""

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
from localizers.interface import Correction
from localizers.mapping.radio_map import GroundGrids, RadioMap, build_ground_grids, build_radio_map, floor_index
from localizers.mapping.stored import WIFI, SurveyMaps
from localizers.survey_model import TILE_STEP_DB, Fingerprints, SurveyedSource, SurveyModel, Tile, load_model

log = logging.getLogger(__name__)

DEFAULT_LEVEL_DB = -59.0
"""The RSSI at 1 m of a 0 dBm emitter, which is what iBeacons advertise by default."""
DEFAULT_EXPONENT = 2.0
"""The path-loss exponent of free space, which holds until another is learned."""
EXPONENT_RANGE = (1.0, 6.0)
"""The limits on a fitted path-loss exponent. No building has one outside them."""
DEVICE_HEIGHT_M = 1.2
"""The assumed height of a device, which is in a hand, in a pocket or on a trolley."""
ANCHOR_HEIGHT_M = 2.2
"""The assumed height of an anchor whose z is not given."""
MIN_HEIGHT_GAP_M = 0.7
"""The least vertical distance that is assumed between a device and an anchor. A device's height is known no better."""
STOREY_M = 4.0
"""The assumed height from one floor to the next."""
FLOOR_LOSS_DB = 15.0
"""The loss in each floor slab, until another is learned."""
PIVOT_DB = 8.0
"""10 × log10 of a typical link's length, which is about 6 m. A learned exponent pivots the path-loss line about that
distance, so that the devices' levels still hold when it changes."""

_MOVED_M = 1.0
"""How far an anchor may be from its place in the survey before its surveyed map is dropped."""


class DetectionMap(NamedTuple):
    """The number of gateways that are expected to hear a tag, as one grid per floor. See `localizers.detection_map`."""

    listens: Bool
    """Whether each source is counted."""
    place: F32
    """The left, bottom and cells per metre of each floor's grid."""
    shape: I32
    """The first row in `cells`, the columns and the rows of each floor's grid."""
    cells: F32
    """Two values per cell: ln of the expected count, and how much that grows with each dB of the tag's level."""


def empty_detection_map(sources: int) -> DetectionMap:
    """Return a detection map that counts none of this many sources."""
    empty = np.zeros((0, 3), np.float32)
    return DetectionMap(np.zeros(sources, np.bool_), empty, empty.astype(np.int32), empty)


class Sources(NamedTuple):
    """The anchors' part of the radio model, as arrays that kernels can read, with one row per anchor."""

    floor: I32
    x: F32
    y: F32
    height_m: F32
    """Each anchor's vertical distance from a device on the same floor."""
    level_db: F32
    """The RSSI at 1 m, in two columns: when the anchor receives, and when the device does."""
    exponent: F32
    """Each anchor's path-loss exponent."""
    trusted: Bool
    """False for an anchor that self-calibration has found to be out of place."""
    surveyed: Bool
    """Whether a survey has mapped the anchor."""
    surveyed_as_emitter: Bool
    """Whether the survey's readings were mostly of phones hearing the anchor, and not of the anchor hearing tags."""
    tile_step_db: F32
    """The dB that one unit of a cell in the anchor's tiles adds to the RSSI."""
    tile: I32
    """The anchor's tile on each floor, one column per floor: a row of `tile_place` and `tile_shape`, or -1 for none."""
    tile_place: F32
    """The left, bottom and cells per metre of each tile."""
    tile_shape: I32
    """The first row in `cells`, the columns and the rows of each tile."""
    cells: I8
    """The cells of all tiles. Each holds a correction to the path loss and that correction's standard deviation."""
    detection_map: DetectionMap


@dataclass(frozen=True)
class RadioModel:
    """Everything that a localizer knows of a site's radio before self-calibration: defaults, or what a survey gave."""

    source_index: dict[str, int]
    """The index of each source by its id. The site's anchors come first, then the radio map's emitters."""
    sources: Sources
    """The path loss and the tiles of the anchors."""
    radio_map: RadioMap
    """The map of the emitters that are not anchors."""
    grounds: GroundGrids
    """The surveyed paths and the magnetic field."""
    wifi: Bool
    """Whether each source is a Wi-Fi emitter on the radio map. It is False for every anchor."""
    fingerprints: Fingerprints | None
    """The survey's unsmoothed fingerprints, for the papers' methods."""
    correction: Correction | None = None
    """The correction that was learned with the model, which holds until self-calibration gives its own."""

    @property
    def is_relabelled(self) -> bool:
        """Whether the maps were learned from labels that the maps themselves improved, which takes many anchors.

        Such maps remove some lasting error, and need no ranging exponent. The learner marks them by storing none.
        """
        return bool(self.correction and self.correction.radio and not self.correction.radio.ranging_exponent)


def height_gap_m(z: float | None) -> float:
    """Return the vertical distance to assume between a device and an anchor at height `z`."""
    return max(abs((ANCHOR_HEIGHT_M if z is None else z) - DEVICE_HEIGHT_M), MIN_HEIGHT_GAP_M)


def has_tiles(sources: Sources) -> Bool:
    """Return which of a model's uncorrected sources have a surveyed or a learned map, which includes the obstacles."""
    return np.asarray((sources.tile >= 0).any(axis=1))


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
    """Load the model at `path`, or else the one that the site's site.yaml names, or else build the default one."""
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
    """Build a site's model from a survey, or from defaults. Raise InputError if the survey is damaged or has a floor
    that the site lacks."""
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
        grounds=build_ground_grids(site, maps),
        wifi=np.array([False] * len(sources) + [radio == WIFI for radio in maps.radios], np.bool_),
        fingerprints=survey.fingerprints if survey else None,
        correction=_learned_correction(site, survey, sources) if survey else None,
        sources=Sources(
            floor=np.array([floor_index(site, source.floor) for source in sources], np.int32),
            x=np.array([source.x for source in sources], np.float32),
            y=np.array([source.y for source in sources], np.float32),
            height_m=np.array([height_gap_m(anchor.z) for anchor in site.anchors], np.float32),
            level_db=np.array([(source.level_db,) * 2 for source in sources], np.float32).reshape(-1, 2),
            exponent=np.array([source.exponent for source in sources], np.float32),
            trusted=np.ones(len(sources), np.bool_),
            surveyed=np.array([bool(source.tiles) and not source.learned for source in sources], np.bool_),
            surveyed_as_emitter=np.array([source.as_emitter for source in sources], np.bool_),
            tile_step_db=np.full(len(sources), TILE_STEP_DB, np.float32),
            tile=tile,
            tile_place=np.array([(one.left, one.bottom, 1 / one.cell_m) for one in tiles], np.float32).reshape(-1, 3),
            tile_shape=np.column_stack((np.cumsum(sizes) - sizes, shapes[:, 1], shapes[:, 0])).astype(np.int32),
            cells=np.concatenate([np.empty((0, 2), np.int8), *(one.cells.reshape(-1, 2) for one in tiles)]),
            detection_map=empty_detection_map(len(sources)),
        ),
    )


def _learned_correction(site: Site, survey: SurveyModel, sources: list[SurveyedSource]) -> Correction | None:
    """Return the model's correction with a row for each of the site's anchors, in their order.

    An anchor that is new or has moved since gets the median. Raise InputError if the correction is damaged.
    """
    if (learned := survey.correction) is None or not learned.anchors or not site.anchors:
        return None
    columns = (learned.receiver_db, learned.emitter_db, learned.exponent_change)
    if not all(column.shape == (len(learned.anchors),) and np.isfinite(column).all() for column in columns):
        raise InputError("is damaged: its calibration does not fit its anchors")
    row_of = {site.anchor_index.get(name): row for row, name in enumerate(learned.anchors)}
    rows = np.array([row_of.get(i, -1) if source.tiles else -1 for i, source in enumerate(sources)])
    receiver_db, emitter_db, exponent_change = (
        np.where(rows >= 0, column[rows], np.median(column)).astype(np.float32) for column in columns
    )
    return replace(
        learned,
        anchors=[anchor.id for anchor in site.anchors],
        receiver_db=receiver_db,
        emitter_db=emitter_db,
        exponent_change=exponent_change,
        trusted=np.ones(len(rows), np.bool_),
        listens=None,
    )


def _anchor_sources(site: Site, survey: SurveyModel | None) -> list[SurveyedSource]:
    """Return each anchor's surveyed model, or the site-wide path loss if it was not surveyed or has moved since."""
    level_db, exponent = (survey.level_db, survey.exponent) if survey else (DEFAULT_LEVEL_DB, DEFAULT_EXPONENT)
    sources = [SurveyedSource(a.id, a.floor, a.x, a.y, level_db, exponent, []) for a in site.anchors]
    for surveyed in survey.anchors if survey else ():
        if (row := site.anchor_index.get(surveyed.name)) is None:
            continue
        current = sources[row]
        if current.floor != surveyed.floor or math.hypot(current.x - surveyed.x, current.y - surveyed.y) > _MOVED_M:
            log.warning("%s has moved since the survey, so its map is not used", current.name)
        else:
            sources[row] = replace(surveyed, name=current.name, x=current.x, y=current.y)
    return sources
