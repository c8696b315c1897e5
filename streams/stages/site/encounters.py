"""Detects encounters: spells in which two devices are close, judged by the RSSI between them and their positions.

An encounter gives a `meet` event at its start and an `encounter` event at its end. While it lasts, the better located
device serves as a range measurement for the other's tracker.
"""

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
"""The distance within which two devices are close, as in Qiu, Lin and Tseng. A pair must be almost surely this close
for an encounter to start, but only probably so to extend it: a body that turns into the way must not end it."""
MAX_PARTNER_SPREAD_M = 10.0
"""The root mean square error beyond which a device's position helps no other, as in Qiu, Lin and Tseng."""

_PARTED_M = 9.0
"""The median distance beyond which an encounter ends."""
_PARTED_S = 10
"""The time without a reading after which a pair is forgotten, and its encounter ends."""
_MIN_READINGS = 3
"""The number of readings that a pair needs before an encounter can start."""
_AVERAGED_READINGS = 6
"""The greatest weight, as a number of readings, that a pair's running mean RSSI has against new readings."""
_AVERAGED_S = 15
"""The time over which the ratio of a pair's accuracy radii is averaged."""
_HELP_STARTS, _HELP_STOPS = 1.25, 1.05
"""The mean ratios of accuracy radii at which the better located device starts to help, and, once the other is the
better, stops. Help flows one way, and the tracker counts the helper's whole radius as lasting error, so a pair gains no
false certainty."""
_OTHER_FLOOR_M = 12.0
"""The vertical distance that is assumed between positions on different floors, since people there do not meet."""
_LOUDEST_BLUETOOTH_DBM = -48.0
"""The highest RSSI at 1 m that a site's line can have if its anchors are Bluetooth. A louder site has Wi-Fi anchors,
whose level says nothing of Bluetooth."""


class DeviceLevel(NamedTuple):
    """One device's learned signal level, as a row of `records.Levels`. The defaults mean that none is known."""

    level_db: float = 0.0
    emitter_share: float = 0.0
    receiver_share: float = 0.0


class _Pair(Struct, array_like=True, gc=False):
    """The state of two devices of which at least one has heard the other lately."""

    rssi: float
    """The running mean RSSI, adjusted to what it would be between two devices of the usual level."""
    readings: int
    heard: int
    """The tick of the last reading."""
    start: int | None = None
    """The tick at which the current encounter started, or None if there is none."""
    close: int = 0
    """The last tick in which the pair was within ENCOUNTER_M."""
    distance_sum_m: float = 0.0
    seconds: int = 0
    """The number of ticks of the encounter in which the pair was close. `distance_sum_m` sums over those."""
    lead: float = 0.0
    """The running mean of ln(second device's accuracy radius / first's). It is positive if the first is better
    located."""
    helper: int | None = None
    """The device that helps to locate the other, 0 or 1, or None if neither does."""


class EncounterOutput(NamedTuple):
    """One tick's encounter events, and the range measurements to feed back to the shards."""

    events: list[Event]
    partners: list[Partner]
    applied: int
    """The number of sightings that were readings of one device by another."""


class EncounterDetector(Struct):
    """Follows every pair of devices that hear each other, keyed by their sorted ids. It is part of the checkpoint."""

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
        """Update the pairs with one tick's sightings, which are devices' readings of emitters that may be devices.

        `positions` has every tracked device, with None for those that had no position in this tick. A device that is
        not in `levels` is taken to have the level of the site's `line`, adjusted by the strength that it advertises.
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
            elif (at_most_m if pair.start is None else distance_m) <= ENCOUNTER_M and pair.readings >= _MIN_READINGS:
                if pair.start is None:
                    pair.start, pair.distance_sum_m, pair.seconds = tick, 0.0, 0
                    events.append(_event("meet", devices, tick, tick, None, distance_m))
                pair.close, pair.distance_sum_m, pair.seconds = tick, pair.distance_sum_m + distance_m, pair.seconds + 1
                for partner in _partners(pair, devices, positions, *ring):
                    if _looseness_m(partner) <= _looseness_m(partners.get(partner.device, partner)):
                        partners[partner.device] = partner
        return EncounterOutput(sorted(events, key=lambda event: event.id), list(partners.values()), applied)


def _by_pair(
    site: Site,
    sightings: Readings,
    positions: Mapping[str, Position | None],
    levels: Mapping[str, DeviceLevel],
    site_db: float,
) -> tuple[list[tuple[tuple[str, str], float, int]], int]:
    """Return each pair's ids, mean RSSI and number of readings, in order of ids, and the total number of readings.

    The mean is over both directions, and is adjusted to two devices of the usual level.
    """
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
    rssi = (sightings.rssi[rows] - gains_db).astype(np.float32)  # Their float64 sums are exact in any order.
    means = np.bincount(pair, rssi) / readings
    ends = [(names[key // len(names)], names[key % len(names)]) for key in pairs.tolist()]
    return list(zip(ends, means.tolist(), readings.tolist(), strict=True)), int(rows.sum())


def _link_gains_db(emitters: F64, receivers: F64, tx: F32, site_db: float) -> F64:
    """Return how much louder than usual each reading's link is, from a row of `DeviceLevel` for each of its ends.

    A learned level includes the site's level, which must count only once, and the power that an emitter advertises.
    """
    (emitter_db, emitter_share, _), (receiver_db, _, receiver_share) = emitters.T, receivers.T
    advertised_db = np.nan_to_num(tx - DEFAULT_LEVEL_DB)
    emitted_db = emitter_share * (emitter_db - site_db) + (1 - emitter_share) * advertised_db
    gains_db: F64 = site_db + emitted_db + receiver_share * (receiver_db - site_db)
    return gains_db


def _separations(pairs: list[tuple[str, str]], positions: Mapping[str, Position | None]) -> tuple[F64, F64]:
    """Return the distance between each pair's positions and its accuracy, or NaN unless both devices have one."""
    rows = [
        (math.hypot(a.x - b.x, a.y - b.y, _OTHER_FLOOR_M * (a.floor != b.floor)), math.hypot(a.accuracy, b.accuracy))
        if (a := positions.get(first)) and (b := positions.get(second))
        else (math.nan, math.nan)
        for first, second in pairs
    ]
    apart_m, accuracy_m = np.array(rows).T
    return apart_m, accuracy_m


def _is_listed(site: Site, name: str) -> bool:
    """Return whether the site has a list of devices, and that list admits this id."""
    return site.devices is not None and is_admitted(site, name)


def _looseness_m(partner: Partner) -> float:
    """Return how loosely a partner confines a device, in metres. Of several partners, the tightest is used."""
    return math.hypot(partner.accuracy, partner.distance_m) if partner.accuracy else math.inf


def _partners(
    pair: _Pair, devices: tuple[str, str], positions: Mapping[str, Position | None], distance_m: float, at_most_m: float
) -> list[Partner]:
    """Update which device of a close pair is the helper, and return a `Partner` for each of the two.

    The other device gets a ring around the helper, if that is more accurate than its own position. Any other `Partner`
    has accuracy 0, and says only that its device is still present.
    """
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
    """End a pair's encounter and return its event, or return no event if the pair was not in one."""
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
