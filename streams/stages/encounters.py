"""Two devices that hear each other strongly are close: an event for others, and a fix for the worse located one."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from aisleway.messages import Event, Position, RangingLine, event_id
from aisleway.pseudonyms import is_admitted
from aisleway.site import Site
from localizers.radio_model import DEFAULT_LEVEL_DB
from streams.stages.records import Partner, Readings

ENCOUNTER_M = 6.0
"""As in Qiu, Lin and Tseng, like the spread beyond which a partner is ignored."""
MAX_PARTNER_SPREAD_M = 10.0

_PARTED_M = 9.0
_PARTED_S = 10
_LEAST_READINGS = 3
_AVERAGED_READINGS = 6
_RADIUS_PER_SPREAD = 1.52
_AVERAGED_S = 15
_HELP_STARTS, _HELP_STOPS = 1.25, 1.05
"""A device starts to help once it has been this much surer for a while, and stops once the other is the surer. Help
flows one way, and the tracker counts the helper's whole radius as lasting error, so a pair gains no false certainty."""


class _Pair(Struct, array_like=True, gc=False):
    rssi: float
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


class Met(NamedTuple):
    events: list[Event]
    partners: list[Partner]
    applied: int
    """How many of the sightings were of devices."""


class Encounters(Struct):
    pairs: dict[tuple[str, str], _Pair] = {}

    def step(
        self, site: Site, tick: int, sightings: Readings, positions: Mapping[str, Position | None], line: RangingLine
    ) -> Met:
        """`positions` has every tracked device, with None for those that had no position in this tick."""
        events = []
        partners: dict[str, Partner] = {}
        for devices in [devices for devices, pair in self.pairs.items() if tick - pair.heard >= _PARTED_S]:
            events += _end(devices, self.pairs.pop(devices))
        heard, applied = _by_pair(site, sightings, positions)
        for devices, rssi, readings in heard:
            pair = self.pairs.setdefault(devices, _Pair(rssi, 0, tick))
            pair.rssi += (rssi - pair.rssi) * readings / (min(pair.readings, _AVERAGED_READINGS) + readings)
            pair.readings, pair.heard = pair.readings + readings, tick
            distance_m = 10 ** min(line.alpha * pair.rssi + line.beta, 3.0)
            if distance_m > _PARTED_M:
                events += _end(devices, pair)
            elif distance_m <= ENCOUNTER_M and pair.readings >= _LEAST_READINGS:
                if pair.start is None:
                    pair.start, pair.distance_sum_m, pair.seconds = tick, 0.0, 0
                    events.append(_event("meet", devices, tick, tick, None, distance_m))
                pair.close, pair.distance_sum_m, pair.seconds = tick, pair.distance_sum_m + distance_m, pair.seconds + 1
                for partner in _partners(pair, devices, positions, distance_m):
                    if _reach(partner) <= _reach(partners.get(partner.device, partner)):
                        partners[partner.device] = partner
        return Met(sorted(events, key=lambda event: event.id), list(partners.values()), applied)


def _by_pair(
    site: Site, sightings: Readings, positions: Mapping[str, Position | None]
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
    rssi = (sightings.rssi - np.nan_to_num(sightings.tx - DEFAULT_LEVEL_DB))[rows]
    means = np.bincount(pair, rssi) / readings
    ends = [(names[key // len(names)], names[key % len(names)]) for key in pairs.tolist()]
    return list(zip(ends, means.tolist(), readings.tolist(), strict=True)), int(rows.sum())


def _is_listed(site: Site, name: str) -> bool:
    return site.devices is not None and is_admitted(site, name)


def _reach(partner: Partner) -> float:
    return math.hypot(partner.accuracy, partner.distance_m) if partner.accuracy else math.inf


def _partners(
    pair: _Pair, devices: tuple[str, str], positions: Mapping[str, Position | None], distance_m: float
) -> list[Partner]:
    """A word for each of the two: the other's place for the one that is worse located, a sign of life otherwise."""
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
        if better.accuracy <= MAX_PARTNER_SPREAD_M * _RADIUS_PER_SPREAD and (worse or better).floor == better.floor:
            partners[1 - pair.helper] = Partner(
                devices[1 - pair.helper], better.x, better.y, better.accuracy, distance_m
            )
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
