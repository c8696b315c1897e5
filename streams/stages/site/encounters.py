"""Two devices that hear each other strongly are close: an event for others, and a fix for the worse located one."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from aisleway.arrays import F32, F64
from aisleway.messages import Event, Position, RangingLine, event_id
from aisleway.pseudonyms import is_admitted
from aisleway.site.records import Site
from localizers.calibration.regression import level_and_exponent
from localizers.interface import RADIUS_PER_SPREAD
from localizers.radio_model import DEFAULT_LEVEL_DB
from streams.stages.records import Partner, Readings
from streams.stages.site.peer_ranging import estimate_ranges

ENCOUNTER_M = 6.0
"""As in Qiu, Lin and Tseng, like the spread beyond which a partner is ignored. A pair must be almost surely this
close for an encounter to start, and probably so for it to go on: a body that turns into the way must not end it."""
MAX_PARTNER_SPREAD_M = 10.0

_PARTED_M = 9.0
_PARTED_S = 10
_LEAST_READINGS = 3
_AVERAGED_READINGS = 6
_AVERAGED_S = 15
_HELP_STARTS, _HELP_STOPS = 1.25, 1.05
"""A device starts to help once it has been this much surer for a while, and stops once the other is the surer. Help
flows one way, and the tracker counts the helper's whole radius as lasting error, so a pair gains no false certainty."""
_OTHER_FLOOR_M = 12.0
"""Positions on different floors count as at least this far apart, since people there do not meet."""
_LOUDEST_BLUETOOTH_DBM = -48.0
"""A site whose line is louder than this at 1 m has Wi-Fi anchors, whose level says nothing of Bluetooth."""


class DeviceLevel(NamedTuple):
    """What is known of one device's radio. The fields are those of `records.Levels`."""

    level_db: float = 0.0
    emitter_share: float = 0.0
    receiver_share: float = 0.0


class _Pair(Struct, array_like=True, gc=False):
    rssi: float
    """The running average, as it would be between two devices of the usual level."""
    readings: int
    heard: int
    start: int | None = None
    close: int = 0
    """When they were last within the encounter's distance."""
    distance_sum_m: float = 0.0
    seconds: int = 0
    lead: float = 0.0
    """ln of how much surer the first device has been than the second."""
    helper: int | None = None


class EncounterOutput(NamedTuple):
    events: list[Event]
    partners: list[Partner]
    applied: int
    """How many of the sightings were of devices."""


class EncounterDetector(Struct):
    pairs: dict[tuple[str, str], _Pair] = {}

    def step(
        self,
        site: Site,
        tick: int,
        sightings: Readings,
        positions: Mapping[str, Position | None],
        line: RangingLine,
        levels: Mapping[str, DeviceLevel] | None = None,
    ) -> EncounterOutput:
        """`positions` has every tracked device, with None for those that had no position in this tick.

        A device that is not in `levels` is taken to be as loud as it advertises, or else as the site's `line` says.
        """
        events = []
        partners: dict[str, Partner] = {}
        for devices in [devices for devices, pair in self.pairs.items() if tick - pair.heard >= _PARTED_S]:
            events += _end(devices, self.pairs.pop(devices))
        site_dbm, exponent = level_and_exponent(line)
        site_db = site_dbm - DEFAULT_LEVEL_DB if site_dbm <= _LOUDEST_BLUETOOTH_DBM else 0.0
        heard, applied = _by_pair(site, sightings, positions, levels or {}, site_db)
        if not heard:
            return EncounterOutput(sorted(events, key=lambda event: event.id), [], applied)
        for devices, rssi, readings in heard:
            pair = self.pairs.setdefault(devices, _Pair(rssi, 0, tick))
            pair.rssi += (rssi - pair.rssi) * readings / (min(pair.readings, _AVERAGED_READINGS) + readings)
            pair.readings, pair.heard = pair.readings + readings, tick
        averages = np.array([self.pairs[devices].rssi for devices, _, _ in heard])
        ranges = estimate_ranges(averages, exponent, *_separations([devices for devices, _, _ in heard], positions))
        for (devices, _, _), distance_m, at_most_m, *ring in zip(heard, *(c.tolist() for c in ranges), strict=True):
            pair = self.pairs[devices]
            if distance_m > _PARTED_M:
                events += _end(devices, pair)
            elif (at_most_m if pair.start is None else distance_m) <= ENCOUNTER_M and pair.readings >= _LEAST_READINGS:
                if pair.start is None:
                    pair.start, pair.distance_sum_m, pair.seconds = tick, 0.0, 0
                    events.append(_event("meet", devices, tick, tick, None, distance_m))
                pair.close, pair.distance_sum_m, pair.seconds = tick, pair.distance_sum_m + distance_m, pair.seconds + 1
                for partner in _partners(pair, devices, positions, *ring):
                    if _reach(partner) <= _reach(partners.get(partner.device, partner)):
                        partners[partner.device] = partner
        return EncounterOutput(sorted(events, key=lambda event: event.id), list(partners.values()), applied)


def _by_pair(
    site: Site,
    sightings: Readings,
    positions: Mapping[str, Position | None],
    levels: Mapping[str, DeviceLevel],
    site_db: float,
) -> tuple[list[tuple[tuple[str, str], float, int]], int]:
    """Each pair's mean RSSI over both directions and its count of readings, in order of ids; and the count in all."""
    if not len(sightings):
        return [], 0
    names = sorted(name for name in sightings.names if name in positions or _is_listed(site, name))
    ranks = {name: rank for rank, name in enumerate(names)}
    rank = np.array([ranks.get(name, -1) for name in sightings.names], np.int64)
    own, by_address = rank[sightings.subject], rank[sightings.address]
    other = np.where(rank[sightings.other] >= 0, rank[sightings.other], by_address)
    rows = (own >= 0) & (other >= 0) & (own != other)
    keys = np.minimum(own, other)[rows] * len(names) + np.maximum(own, other)[rows]
    pairs, pair, readings = np.unique(keys, return_inverse=True, return_counts=True)
    radios = np.array([levels.get(name, DeviceLevel()) for name in names]).reshape(-1, len(DeviceLevel._fields))
    gains_db = _link_gains_db(radios[other[rows]], radios[own[rows]], sightings.tx[rows], site_db)
    rssi = (sightings.rssi[rows] - gains_db).astype(np.float32)  # Sums of these are exact, so their order is moot.
    means = np.bincount(pair, rssi) / readings
    ends = [(names[key // len(names)], names[key % len(names)]) for key in pairs.tolist()]
    return list(zip(ends, means.tolist(), readings.tolist(), strict=True)), int(rows.sum())


def _link_gains_db(emitters: F64, receivers: F64, tx: F32, site_db: float) -> F64:
    """Work out how much louder than usual each reading's link is, from a row of `DeviceLevel` for each of its ends.

    A learned level holds the site's, which must count once. It also holds the power that an emitter advertises.
    """
    (emitter_db, emitter_share, _), (receiver_db, _, receiver_share) = emitters.T, receivers.T
    advertised_db = np.nan_to_num(tx - DEFAULT_LEVEL_DB)
    emitted_db = emitter_share * (emitter_db - site_db) + (1 - emitter_share) * advertised_db
    gains_db: F64 = site_db + emitted_db + receiver_share * (receiver_db - site_db)
    return gains_db


def _separations(pairs: list[tuple[str, str]], positions: Mapping[str, Position | None]) -> tuple[F64, F64]:
    """Give the distance between each pair's positions and its accuracy, or NaN unless both have one."""
    rows = [
        (math.hypot(a.x - b.x, a.y - b.y, _OTHER_FLOOR_M * (a.floor != b.floor)), math.hypot(a.accuracy, b.accuracy))
        if (a := positions.get(first)) and (b := positions.get(second))
        else (math.nan, math.nan)
        for first, second in pairs
    ]
    apart_m, accuracy_m = np.array(rows).T
    return apart_m, accuracy_m


def _is_listed(site: Site, name: str) -> bool:
    return site.devices is not None and is_admitted(site, name)


def _reach(partner: Partner) -> float:
    return math.hypot(partner.accuracy, partner.distance_m) if partner.accuracy else math.inf


def _partners(
    pair: _Pair, devices: tuple[str, str], positions: Mapping[str, Position | None], distance_m: float, at_most_m: float
) -> list[Partner]:
    """Give the worse located device a ring about the other, if that beats its own fix. Else give a sign of life."""
    first, second = both = positions.get(devices[0]), positions.get(devices[1])
    if first and second:
        pair.lead += (math.log(second.accuracy / first.accuracy) - pair.lead) / min(pair.seconds, _AVERAGED_S)
    elif first or second:
        pair.lead = 1.0 if first else -1.0
    if pair.helper is None or (pair.lead if pair.helper else -pair.lead) > math.log(_HELP_STOPS):
        pair.helper = None if abs(pair.lead) < math.log(_HELP_STARTS) else int(pair.lead < 0)
    partners = [Partner(device, 0.0, 0.0, 0.0, distance_m) for device in devices]
    if pair.helper is not None and (better := both[pair.helper]):
        worse = both[1 - pair.helper]
        if better.accuracy <= MAX_PARTNER_SPREAD_M * RADIUS_PER_SPREAD and (worse or better).floor == better.floor:
            accuracy = math.hypot(better.accuracy, at_most_m - distance_m)
            if worse is None or accuracy < worse.accuracy:
                partners[1 - pair.helper] = Partner(devices[1 - pair.helper], better.x, better.y, accuracy, distance_m)
    return partners


def _end(devices: tuple[str, str], pair: _Pair) -> list[Event]:
    start, pair.start = pair.start, None
    if start is None:
        return []
    return [_event("encounter", devices, pair.close, start, float(pair.close), pair.distance_sum_m / pair.seconds)]


def _event(kind: str, devices: tuple[str, str], t: int, start: int, end: float | None, distance_m: float) -> Event:
    return Event(
        event_id(kind, start, *devices),
        float(t),
        kind,
        device=devices[0],
        other=devices[1],
        start=float(start),
        end=end,
        distance=round(distance_m, 1),
    )
