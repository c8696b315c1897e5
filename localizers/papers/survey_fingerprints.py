"""The offline phase of fingerprinting: a survey's readings, averaged by place and by direction."""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, F64, I8, I32, I64, Bool
from aisleway.site.records import Site
from localizers.mapping.stored import WIFI, SurveyMaps
from localizers.survey_model import Fingerprints

NO_DIRECTION = -1
STRONGEST = 40
"""How many of the strongest sources of each radio a fingerprint keeps. A mall's scan has hundreds."""

_GRID_M = 0.6
"""The spacing of fingerprints, as in the paper on fingerprints and dead reckoning."""
_STOP_S = 2.0
"""The duration of one stop, which is long enough for one Wi-Fi scan and for an advert of most beacons."""
_STEADY = 0.8
"""The length that a stop's mean heading vector must exceed for the stop to have a direction."""


class SurveyStops(NamedTuple):
    """A table of a survey's stops. A stop is two seconds of one surveying device, whether it stands or walks."""

    floor: I32
    places: F64
    direction: I8


def nearest_direction(east: F64, north: F64) -> I8:
    """Return the nearest of four directions to each vector, numbered clockwise from +y."""
    return np.asarray(np.rint(np.arctan2(east, north) / (np.pi / 2)) % 4, np.int8)


def find_stops(device: I32, t: F64, floor: I32, places: F64, ahead: F64) -> tuple[SurveyStops, I32]:
    """Group a survey's readings into stops, and return those and the index of each reading's stop.

    `ahead` is the device's heading at each reading, as a vector that has length 1 while it walks.
    """
    keys = ((t - t.min()) // _STOP_S).astype(np.int64) * (int(device.max()) + 1) + device
    _, first, stop = np.unique(keys * (int(floor.max()) + 1) + floor, return_index=True, return_inverse=True)
    x, y, east, north = (_means(stop, column) for column in (*places.T, *ahead.T))
    direction = np.where(np.hypot(east, north) > _STEADY, nearest_direction(east, north), NO_DIRECTION).astype(np.int8)
    return SurveyStops(floor[first], np.column_stack((x, y)), direction), stop.astype(np.int32)


def strongest(group: I64, rssi: F64) -> Bool:
    """Return a mask of the rows that are among the `STRONGEST` of their group."""
    order = np.lexsort((-rssi, group))
    ranked, kept = group[order], np.empty(len(order), np.bool_)
    kept[order] = np.arange(len(order)) - np.searchsorted(ranked, ranked) < STRONGEST
    return kept


def gather_fingerprints(
    site: Site, maps: SurveyMaps, stops: SurveyStops, stop: I32, source: I32, rssi: F32
) -> Fingerprints | None:
    """Average a survey's readings into one fingerprint per grid cell and direction, or return None if none is usable.

    `stop`, `source` and `rssi` have a row per reading. Sources are numbered with the anchors first and then the map's
    emitters, and are -1 if they are neither.
    """
    if not (known := source >= 0).any():
        return None
    names = [anchor.id for anchor in site.anchors] + maps.emitters
    wifi = np.array([False] * len(site.anchors) + [radio == WIFI for radio in maps.radios])
    cells = np.column_stack((stops.floor, stops.direction, np.rint(stops.places / _GRID_M)))
    _, first, cell = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    places = np.column_stack([_means(cell, column) for column in stops.places.T])
    keys = cell[stop[known]] * len(names) + source[known]
    pairs = np.unique(keys)
    means = _means(np.searchsorted(pairs, keys), rssi[known])
    owner, heard = np.divmod(pairs, len(names))
    kept = strongest(2 * owner + wifi[heard], means)
    used, counts = np.unique(owner[kept], return_counts=True)
    return Fingerprints(
        floors=[floor.id for floor in site.floors],
        sources=names,
        floor=stops.floor[first[used]],
        places=places[used].astype(np.float32),
        direction=stops.direction[first[used]],
        counts=counts.astype(np.int32),
        source=heard[kept].astype(np.int32),
        rssi=np.clip(np.rint(means[kept]), -127, 127).astype(np.int8),
    )


def _means(group: I64, values: F32 | F64) -> F64:
    return np.asarray(np.bincount(group, values) / np.bincount(group))
