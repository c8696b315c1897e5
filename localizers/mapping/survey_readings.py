"""From what phones heard in a survey to its maps: which emitters there are, and which scans."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, F64, I32, I64, Bool
from aisleway.site.records import Site
from localizers.mapping.fingerprints import SurveyScans, faint_db, map_floor, survey_radios
from localizers.mapping.ground import MagneticSamples, fit_ground_map
from localizers.mapping.stored import BLE, WIFI, SurveyMaps

_LEAST_SCANS = 3
_ONE_BEACON_M = 80.0
"""One beacon is not heard at places farther apart than this."""
_HANDOVER_S = 5
"""A beacon that rotates its address is not heard under two of them for longer."""


class EmitterReadings(NamedTuple):
    """One row for each reading of an emitter that is not an anchor. Ids are places in the survey's names."""

    device: I32
    emitter: I32
    address: I32
    wifi: Bool
    tick: I64
    rssi: F32
    floor: I32
    places: F64


def fit_maps(
    site: Site, names: list[str], sightings: EmitterReadings, footsteps: MagneticSamples, on_floor: Callable[[], None]
) -> SurveyMaps:
    maps = SurveyMaps()
    identities, scans, radios = _scans(sightings)
    maps.emitters, maps.radios = [names[i] for i in identities.tolist()], radios.tolist()
    heard_by = radios[scans.emitter]
    maps.faint_db = (faint_db(scans.rssi[heard_by == BLE]), faint_db(scans.rssi[heard_by == WIFI]))
    surveys = survey_radios(site.floors, scans, radios, maps.faint_db)
    for i, floor in enumerate(site.floors):
        if floor_map := map_floor(floor, i, scans, radios, maps.faint_db, surveys):
            maps.floors.append(floor_map)
        if (here := footsteps.floor == i).any():
            maps.grounds.append(fit_ground_map(floor.id, footsteps.places[here], footsteps.field_ut[here]))
        on_floor()
    return maps


def _identities(sightings: EmitterReadings) -> I32:
    """A beacon goes by its own id, unless many share that; then each goes by its address."""
    identity = sightings.emitter.copy()
    named = np.flatnonzero(sightings.emitter != sightings.address)
    named = named[np.argsort(sightings.emitter[named], kind="stable")]
    for rows in np.split(named, np.unique(sightings.emitter[named], return_index=True)[1][1:]):
        addresses, address = np.unique(sightings.address[rows], return_inverse=True)
        if len(addresses) > 1:
            ticks = sightings.tick[rows]
            first, last = np.full(len(addresses), ticks.max()), np.full(len(addresses), ticks.min())
            np.minimum.at(first, address, ticks)
            np.maximum.at(last, address, ticks)
            order = np.argsort(first)
            at_once = (first[order][1:] + _HANDOVER_S < np.maximum.accumulate(last[order])[:-1]).any()
            if at_once or np.hypot(*np.ptp(sightings.places[rows], axis=0)) > _ONE_BEACON_M:
                identity[rows] = sightings.address[rows]
    return identity


def _scans(sightings: EmitterReadings) -> tuple[I32, SurveyScans, I32]:
    """The ids of the emitters that were heard often enough, their scans, and each emitter's radio."""
    identity = _identities(sightings).astype(np.int64)
    tick = np.unique(sightings.tick, return_inverse=True)[1]
    keys = (tick << 32) + 2 * sightings.device.astype(np.int64) + sightings.wifi
    _, first, scan, readings = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    places = np.column_stack([np.bincount(scan, column) / readings for column in sightings.places.T])
    pairs, row, pair, repeats = np.unique(
        (scan << 32) + identity, return_index=True, return_inverse=True, return_counts=True
    )
    rssi = (np.bincount(pair, sightings.rssi) / repeats).astype(np.float32)
    often = np.bincount(identity[row])[identity[row]] >= _LEAST_SCANS
    identities, emitter = np.unique(identity[row][often], return_inverse=True)
    radios = np.where(np.bincount(emitter, sightings.wifi[row][often] - 0.5) > 0, WIFI, BLE).astype(np.int32)
    scans = SurveyScans(sightings.floor[first], places, pairs[often] >> 32, emitter.astype(np.int32), rssi[often])
    return identities.astype(np.int32), scans, radios
