"""Extends a survey's radio map with labelled walks, to the corridors and the emitters that the survey missed.

A model keeps no raw scans, so the survey stands in the fit as one scan of its own map at each surveyed cell. A walk's
scans count for less the wider their labels' accuracy radius is, and a device counts once in each place.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.spatial import KDTree

from aisleway.arrays import F32, F64, I32, I64, Bool
from aisleway.site.records import Site
from localizers.learning.labels import Labels, WalkData
from localizers.mapping.fingerprints import BODY_SHIFT_M, faint_db, map_floor, survey_radios
from localizers.mapping.radio_map import floor_index
from localizers.mapping.reference_points import SurveyScans
from localizers.mapping.stored import BLE, CELL_M, LEVEL_STEP, WIFI, RadioLayer, SurveyMaps

_HALF_WEIGHT_M = 3.0
"""The accuracy radius at which a scan has half the weight of one whose place is certain. The weight falls slowly, since
even a badly placed walk links the emitters of an unsurveyed corridor to those around it."""
_SURVEY_WEIGHT = 2.0
"""The weight of a scan that stands in for the survey."""
_SURVEYED_WITHIN_M = 1.2
"""The distance from a surveyed scan within which a cell stands in for the survey."""
_FAINTEST_LEVEL = 80
"""The stored level below which a surveyed cell is taken not to hear an emitter."""
_MIN_VISITORS = 3
"""The number of devices that must have heard an emitter for it to be added. A shopper's own watch has one."""
_MAX_EXTENT_M = 60.0
"""The root mean square distance from their centre beyond which an emitter's readings show that it moves."""
_PLACE_M = 4.0
"""The size of a place: the square in which one device's scans are capped, and the reach of a newer scan."""
_EARLIER_WEIGHT = 0.3
"""The weight of a scan that stands in for what was learned earlier."""


class _WeightedScans(NamedTuple):
    """The fields of `SurveyScans`, and the number of surveyed scans that each scan is worth."""

    floor: I32
    places: F64
    scan: I64
    emitter: I32
    rssi: F32
    weight: F64


def learn_radio_map(
    site: Site,
    surveyed: SurveyMaps,
    earlier: SurveyMaps,
    names: list[str],
    walks: Sequence[WalkData],
    labels: Sequence[Labels],
) -> SurveyMaps:
    """Return the maps with the walks' scans added.

    `earlier` is the maps in force: the survey's, or learned ones, which hold wherever these walks did not go. `names`
    begins with their emitters, and those begin with the survey's.
    """
    parts = [_scans_of(walk, own) for walk, own in zip(walks, labels, strict=True)]
    found = [(walk, *part) for walk, part in zip(walks, parts, strict=True) if part is not None]
    if not found:
        return earlier
    crowd = _joined([scans for _, scans, _ in found])
    visitor = np.repeat([walk.visitor for walk, *_ in found], [len(scans.floor) for _, scans, _ in found])
    wifi_votes = np.bincount(crowd.emitter, np.concatenate([wifi for *_, wifi in found]) - 0.5, len(names))
    radios = np.where(wifi_votes > 0, WIFI, BLE).astype(np.int32)
    radios[: len(earlier.radios)] = earlier.radios
    kept = _is_fixed(crowd, visitor, len(names))
    kept[: len(earlier.emitters)] = True
    rows = kept[crowd.emitter]
    number = (np.cumsum(kept) - 1).astype(np.int32)
    crowd = crowd._replace(scan=crowd.scan[rows], emitter=number[crowd.emitter[rows]], rssi=crowd.rssi[rows])
    if not rows.any():
        return earlier
    radios = radios[kept]
    crowd = crowd._replace(weight=_capped(crowd, visitor, radios))
    ble_db, wifi_db = (
        earlier.faint_db[radio] if radio in earlier.radios else faint_db(crowd.rssi[radios[crowd.emitter] == radio])
        for radio in (BLE, WIFI)
    )
    faint = (ble_db, wifi_db)
    scans = _joined([*_stand_ins(site, surveyed, _SURVEY_WEIGHT), crowd])
    if earlier is not surveyed:
        scans = _joined([scans, *_stand_ins(site, earlier, _EARLIER_WEIGHT, scans)])
    plain = SurveyScans(*scans[:-1])
    surveys = survey_radios(site.floors, plain, radios, faint, scans.weight)
    floors = [map_floor(floor, i, plain, radios, faint, surveys) for i, floor in enumerate(site.floors)]
    emitters = [name for name, is_kept in zip(names, kept.tolist(), strict=True) if is_kept]
    return replace(
        surveyed, emitters=emitters, radios=radios.tolist(), faint_db=faint, floors=[one for one in floors if one]
    )


def _scans_of(walk: WalkData, labels: Labels) -> tuple[_WeightedScans, Bool] | None:
    """Return a walk's located scans, and whether each of their readings is of Wi-Fi."""
    readings = walk.scans
    rows = np.flatnonzero((labels.floor >= 0)[readings.second])
    if not len(rows):
        return None
    keys, scan = np.unique(2 * readings.second[rows] + readings.wifi[rows], return_inverse=True)
    t, second = np.bincount(scan, readings.t[rows]) / np.bincount(scan), keys // 2
    pairs, first, pair = np.unique((scan << 32) + readings.emitter[rows], return_index=True, return_inverse=True)
    rssi = (np.bincount(pair, readings.rssi[rows]) / np.bincount(pair)).astype(np.float32)
    places = labels.places_at(t) + BODY_SHIFT_M * labels.ahead_at(t)
    weight = 1 / (1 + labels.accuracy[second] / _HALF_WEIGHT_M)
    scans = _WeightedScans(labels.floor[second], places, pairs >> 32, readings.emitter[rows][first], rssi, weight)
    return scans, readings.wifi[rows][first]


def _joined(parts: list[_WeightedScans]) -> _WeightedScans:
    firsts = np.cumsum([0, *(len(part.floor) for part in parts)])
    shifted = [part._replace(scan=part.scan + first) for part, first in zip(parts, firsts, strict=False)]
    return _WeightedScans._make(map(np.concatenate, zip(*shifted, strict=True)))


def _is_fixed(scans: _WeightedScans, visitor: I64, emitters: int) -> Bool:
    """Return which emitters several devices heard, and all in one part of the building."""
    visitors = np.unique(visitor, return_inverse=True)[1][scans.scan]
    heard_by = np.bincount(np.unique((visitors << 32) + scans.emitter) & 0xFFFFFFFF, minlength=emitters)
    count, places = np.maximum(np.bincount(scans.emitter, minlength=emitters), 1), scans.places[scans.scan]
    variance = sum(
        np.bincount(scans.emitter, column**2, emitters) / count
        - (np.bincount(scans.emitter, column, emitters) / count) ** 2
        for column in places.T
    )
    return np.asarray((heard_by >= _MIN_VISITORS) & (variance < _MAX_EXTENT_M**2))


def _capped(scans: _WeightedScans, visitor: I64, radios: I32) -> F64:
    """Return the scans' weights, scaled so that those of one device and radio in one place count as about two."""
    radio = np.zeros(len(scans.floor), np.int64)
    radio[scans.scan] = radios[scans.emitter]
    keys = np.column_stack((visitor, radio, scans.floor, np.floor(scans.places / _PLACE_M).astype(np.int64)))
    _, square, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    return np.asarray(scans.weight * np.minimum(2 / counts, 1)[square])


def _stand_ins(
    site: Site, maps: SurveyMaps, weight: float, known: _WeightedScans | None = None
) -> list[_WeightedScans]:
    """Return scans of the maps themselves, at each cell that their own scans passed through and `known` ones do not."""
    parts = []
    for one in maps.floors:
        floor, (row, column) = floor_index(site, one.floor), np.nonzero(one.mapped)
        places = np.column_stack((one.left + CELL_M * column, one.bottom + CELL_M * row))
        chosen = one.away_m < _SURVEYED_WITHIN_M
        if known and (here := known.floor == floor).any():
            chosen &= KDTree(known.places[here]).query(places)[0] > _PLACE_M
        cells = np.flatnonzero(chosen)
        floors, weights = np.full(len(cells), floor, np.int32), np.full(len(cells), weight)
        for layer in one.layers:
            parts.append(_WeightedScans(floors, places[cells], *_heard_at(layer, cells, maps.faint_db), weights))
    return parts


def _heard_at(layer: RadioLayer, cells: I64, faint: tuple[float, float]) -> tuple[I64, I32, F32]:
    """Return the readings that a layer expects at some cells: an index into `cells`, the emitter and the RSSI."""
    inside = cells - layer.first_cell[:, None]
    emitter, scan = np.nonzero((inside >= 0) & (inside < layer.cells[:, None]))
    starts = np.cumsum(layer.cells, dtype=np.int64) - layer.cells
    levels = layer.levels[starts[emitter] + inside[emitter, scan]]
    audible = levels >= _FAINTEST_LEVEL
    rssi = (faint[layer.radio] + 20 * np.log10(np.expm1(LEVEL_STEP * levels[audible]))).astype(np.float32)
    return scan[audible], layer.emitters[emitter[audible]], rssi
