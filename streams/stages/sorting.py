"""Give readings their meaning, a whole tick's worth at a time. Python touches each distinct id, numpy each reading."""

from collections import Counter
from collections.abc import Mapping
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from aisleway.arrays import F64, Bool
from aisleway.ids import AGENT_UUID, normalize_id
from aisleway.messages import Reading
from aisleway.site import Site
from aisleway.times import MAX_AHEAD_S, MILLISECONDS_FROM
from streams.stages import tally
from streams.stages.records import DEVICE_RECEIVED, Readings

_RSSI_RANGE = (-127.0, -1.0)
"""Radios report 0 and 127 for "unknown", and none reports less than a signed byte holds."""
_TX_RANGE = (-100.0, -20.0)
_MAX_AGE_S = 1e10
_MAX_REMEMBERED_IDS = 1 << 16

_ANCHOR, _DEVICE, _UNLISTED, _GATEWAY, _BAD = range(5)


class ScanHeader(NamedTuple):
    topic: str
    receiver: str
    readings: int
    sent: float
    clock_offset_s: float
    flags: int
    """Those of `Readings.flags` that hold for the whole scan."""


class Problem(NamedTuple):
    """Something that could not be used, for the log."""

    topic: str
    cause: str


class Sorted(NamedTuple):
    about_devices: Readings
    between_anchors: Readings
    tally: Counter[str]
    problems: list[Problem]


class _Identity(NamedTuple):
    name: str
    address: str
    role: int


class Sorter:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._identities: dict[str | tuple[str, str], _Identity] = {}

    def sort(
        self,
        headers: list[ScanHeader],
        readings: list[Reading],
        aliases: Mapping[str, str],
        gateways: Mapping[str, float],
    ) -> Sorted:
        """`aliases` gives the device that advertises an id; `gateways` holds receivers that are not to be tracked."""
        topics, receivers, counts, sent_by_scan, offsets, flags = zip(*headers, strict=True)
        scan = np.repeat(np.arange(len(headers)), counts)
        spellings = [r.id if r.mac is None else (r.id, r.mac) for r in readings]
        distinct = {spelling: i for i, spelling in enumerate(dict.fromkeys((*receivers, *spellings)))}
        places: dict[str, int] = {}
        described = []
        for spelling in distinct:
            name, address, role = self._identities.get(spelling) or self._identify(spelling)
            if role != _ANCHOR and role != _BAD:
                if owner := aliases.get(address) or aliases.get(name):
                    name, address, role = self._identities.get(owner) or self._identify(owner)
                if name in gateways:
                    role = _GATEWAY
            described.append((places.setdefault(name, len(places)), places.setdefault(address, len(places)), role))
        table = np.array(described, np.int32).T.copy()
        of_scan = np.fromiter(map(distinct.__getitem__, receivers), np.intp, len(receivers))
        receiver, _, receiver_role = table[:, of_scan[scan]]
        emitter, emitter_address, emitter_role = table[:, np.fromiter(map(distinct.__getitem__, spellings), np.intp)]

        rssi, tx, heard = (_column(readings, name) for name in ("rssi", "tx", "t"))
        sent = np.array(sent_by_scan)[scan]
        heard = np.where(np.isnan(heard), sent, np.where(heard >= MILLISECONDS_FROM, heard / 1000, heard))
        bad_tx = (tx < _TX_RANGE[0]) | (tx > _TX_RANGE[1])

        counted: Counter[str] = Counter()
        problems = []
        usable = np.ones(len(readings), np.bool_)

        def drop(rows: Bool, key: str, cause: str = "") -> None:
            rows = rows & usable
            if count := int(np.count_nonzero(rows)):
                counted[key] += count
                usable[rows] = False
                if cause:
                    first = int(rows.argmax())
                    problems.append(Problem(topics[scan[first]], cause.format(reading=readings[first])))

        from_anchor = receiver_role == _ANCHOR
        drop(emitter_role == _BAD, tally.BAD_ID, "the id {reading.id!r:.40} is empty, too long or not printable")
        drop((rssi < _RSSI_RANGE[0]) | (rssi > _RSSI_RANGE[1]), tally.BAD_RSSI, "impossible RSSI {reading.rssi:g}")
        drop(
            (heard > sent + MAX_AHEAD_S) | (heard < sent - _MAX_AGE_S),
            tally.BAD_TIME,
            "a reading's time, {reading.t}, does not fit the message's",
        )
        drop((receiver_role == _GATEWAY) | (emitter_role == _GATEWAY), tally.UNPLACED_GATEWAY)
        drop(receiver == emitter, tally.HEARD_ITSELF)
        drop(np.where(from_anchor, emitter_role, receiver_role) == _UNLISTED, tally.NOT_LISTED)
        if bad_tx.any():
            counted[tally.BAD_TX] += int(bad_tx.sum())
            first = int(bad_tx.argmax())
            problems.append(Problem(topics[scan[first]], f"impossible strength at 1 m, {tx[first]:g}"))
            tx[bad_tx] = np.nan

        heard[~usable] = 0.0
        gateway_hears_device = from_anchor & (emitter_role != _ANCHOR)
        between_anchors = from_anchor & (emitter_role == _ANCHOR)
        everything = Readings(
            names=list(places),
            subject=np.where(gateway_hears_device, emitter, receiver),
            other=np.where(gateway_hears_device, receiver, emitter),
            address=np.where(gateway_hears_device, receiver, emitter_address),
            rssi=np.clip(rssi, *_RSSI_RANGE).astype(np.float32),
            tx=tx.astype(np.float32),
            t=heard + np.array(offsets)[scan],
            stamp_ms=np.rint(heard * 1000).astype(np.int64),
            flags=(np.array(flags)[scan] + ~gateway_hears_device * DEVICE_RECEIVED).astype(np.uint8),
        )
        return Sorted(
            everything.take(usable & ~between_anchors), everything.take(usable & between_anchors), counted, problems
        )

    def name_of(self, emitter: str, mac: str | None) -> str | None:
        """The id of the anchor or the admitted device that a reading of this emitter is about."""
        spelling = emitter if mac is None else (emitter, mac)
        name, _, role = self._identities.get(spelling) or self._identify(spelling)
        return name if role in (_ANCHOR, _DEVICE) else None

    def is_listed(self, reading: Reading) -> bool:
        """Whether the site names the emitter, as an anchor or among its `devices`."""
        name = self.name_of(reading.id, reading.mac)
        return name is not None and (name in self._site.anchor_index or self._site.lists(name))

    def _identify(self, spelling: str | tuple[str, str]) -> _Identity:
        """A MAC that the site knows wins over the id beside it."""
        if len(self._identities) >= _MAX_REMEMBERED_IDS:
            self._identities.clear()
        ids = [name for name in map(_normalized, (spelling,) if isinstance(spelling, str) else spelling) if name]
        identity = self._identity_of(ids[0], ids[-1]) if ids else _Identity("", "", _BAD)
        self._identities[spelling] = identity
        return identity

    def _identity_of(self, name: str, address: str) -> _Identity:
        site = self._site
        for known in (address, name):
            if (index := site.anchor_index.get(known, site.advertised_anchors.get(known))) is not None:
                anchor = site.anchors[index].id
                return _Identity(anchor, anchor, _ANCHOR)
            if known in site.named_devices:
                return _Identity(known, known, _DEVICE)
        if name.startswith(AGENT_UUID):  # An agent is nobody until it has said which id it advertises.
            return _Identity(name, address, _UNLISTED)
        if not site.admits(name) and site.admits(address):
            name = address
        return _Identity(name, address, _DEVICE if site.admits(name) else _UNLISTED)


def _normalized(spelling: str) -> str | None:
    try:
        return normalize_id(spelling)
    except ValueError:
        return None


def _column(readings: list[Reading], name: str) -> F64:
    """One field of every reading, with NaN for None."""
    values = list(map(attrgetter(name), readings))
    if values and values[0] is None and values.count(None) == len(values):
        return np.full(len(values), np.nan)
    return np.array(values, np.float64)
