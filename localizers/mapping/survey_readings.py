"""Turns a survey's readings into its maps: decides which emitters there are, groups the scans, and maps each floor."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, F64, I32, I64, Bool
from aisleway.site.records import Site
from localizers.mapping.fingerprints import SurveyScans, faint_db, map_floor, survey_radios
from localizers.mapping.ground import MagneticSamples, fit_ground_map
from localizers.mapping.stored import BLE, WIFI, SurveyMaps

_MIN_SCANS = 3
"""The number of scans that must hear an emitter for it to be mapped."""
_ONE_BEACON_M = 80.0
"""The greatest extent of the area in which a single beacon can be heard."""
_HANDOVER_S = 5
"""The longest time for which a beacon that rotates its address is heard under two addresses."""


class EmitterReadings(NamedTuple):
    """A survey's readings of emitters that are not anchors, one per row. Ids are indices into `Survey.names`."""

    device: I32
    emitter: I32
    address: I32
    wifi: Bool
    tick: I64
    rssi: F32
    floor: I32
    places: F64


def fit_maps(
    site: Site,
    names: list[str],
    readings: EmitterReadings,
    magnetic_samples: MagneticSamples,
    on_floor: Callable[[], None],
) -> SurveyMaps:
    """Fit the radio map and the ground map of every surveyed floor. `on_floor` is called after each of the site's
    floors."""
    maps = SurveyMaps()
    identities, scans, radios = _scans(readings)
    maps.emitters, maps.radios = [names[i] for i in identities.tolist()], radios.tolist()
    heard_by = radios[scans.emitter]
    maps.faint_db = (faint_db(scans.rssi[heard_by == BLE]), faint_db(scans.rssi[heard_by == WIFI]))
    surveys = survey_radios(site.floors, scans, radios, maps.faint_db)
    for i, floor in enumerate(site.floors):
        if floor_map := map_floor(floor, i, scans, radios, maps.faint_db, surveys):
            maps.floors.append(floor_map)
        if (here := magnetic_samples.floor == i).any():
            maps.grounds.append(
                fit_ground_map(floor.id, magnetic_samples.places[here], magnetic_samples.field_ut[here])
            )
        on_floor()
    return maps


def _identities(readings: EmitterReadings) -> I32:
    """Return the id to map each reading under: its beacon's id, or its address if several beacons share that id."""
    identity = readings.emitter.copy()
    named = np.flatnonzero(readings.emitter != readings.address)
    named = named[np.argsort(readings.emitter[named], kind="stable")]
    for rows in np.split(named, np.unique(readings.emitter[named], return_index=True)[1][1:]):
        addresses, address = np.unique(readings.address[rows], return_inverse=True)
        if len(addresses) > 1:
            ticks = readings.tick[rows]
            first, last = np.full(len(addresses), ticks.max()), np.full(len(addresses), ticks.min())
            np.minimum.at(first, address, ticks)
            np.maximum.at(last, address, ticks)
            order = np.argsort(first)
            at_once = (first[order][1:] + _HANDOVER_S < np.maximum.accumulate(last[order])[:-1]).any()
            if at_once or np.hypot(*np.ptp(readings.places[rows], axis=0)) > _ONE_BEACON_M:
                identity[rows] = readings.address[rows]
    return identity


def _scans(readings: EmitterReadings) -> tuple[I32, SurveyScans, I32]:
    """Return the ids of the emitters that were heard often enough, their scans, and each emitter's radio."""
    identity = _identities(readings).astype(np.int64)
    tick = np.unique(readings.tick, return_inverse=True)[1]
    keys = (tick << 32) + 2 * readings.device.astype(np.int64) + readings.wifi
    _, first, scan, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    places = np.column_stack([np.bincount(scan, column) / counts for column in readings.places.T])
    pairs, row, pair, repeats = np.unique(
        (scan << 32) + identity, return_index=True, return_inverse=True, return_counts=True
    )
    rssi = (np.bincount(pair, readings.rssi) / repeats).astype(np.float32)
    often = np.bincount(identity[row])[identity[row]] >= _MIN_SCANS
    identities, emitter = np.unique(identity[row][often], return_inverse=True)
    radios = np.where(np.bincount(emitter, readings.wifi[row][often] - 0.5) > 0, WIFI, BLE).astype(np.int32)
    scans = SurveyScans(readings.floor[first], places, pairs[often] >> 32, emitter.astype(np.int32), rssi[often])
    return identities.astype(np.int32), scans, radios
