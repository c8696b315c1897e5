"""Give readings their meaning, a whole tick's worth at a time. Python touches each distinct id, numpy each reading."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import date
from itertools import chain, count
from math import nan
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from aisleway.arrays import F64, I32, Bool
from aisleway.ids import AGENT_UUID, MAX_ID_LENGTH, normalized_or_none
from aisleway.memoize import clear_caches
from aisleway.messages import Reading, Scan
from aisleway.pseudonyms import Pseudonyms, is_admitted
from aisleway.site.records import Site
from aisleway.times import MAX_AHEAD_S, MILLISECONDS_FROM
from streams.stages import tally
from streams.stages.ingest.diagnostics import IngestDiagnostics
from streams.stages.records import DEVICE_RECEIVED, FILTERED, WIFI, Readings

_RSSI_RANGE = (-127.0, -1.0)
"""Radios report 0 and 127 for "unknown", and none reports less than a signed byte holds."""
_TX_RANGE = (-100.0, -20.0)
_MAX_AGE_S = 1e10
_MAX_REMEMBERED_IDS = 1 << 16

_ANCHOR, _DEVICE, _UNLISTED, _GATEWAY, _BAD = range(5)

_Spelling = str | tuple[str, str]
"""An id as it was sent, or that with its MAC."""


class ArrivedScan(Struct, gc=False):
    """One scan that has readings."""

    topic: str
    receiver: str
    clock_offset_s: float
    scan: Scan


class ClassifiedReadings(NamedTuple):
    about_devices: Readings
    between_anchors: Readings


_Identity = tuple[str, str, int]
"""A name, an address and a role."""


class ReadingClassifier:
    def __init__(self, site: Site, diagnostics: IngestDiagnostics, pseudonyms: Pseudonyms | None) -> None:
        self._site, self._books, self._pseudonyms = site, diagnostics, pseudonyms
        self._identities: dict[_Spelling, _Identity] = {}

    def classify(
        self, scans: list[ArrivedScan], tick: int, aliases: Mapping[str, str], gateways: Mapping[str, float]
    ) -> ClassifiedReadings:
        """`aliases` gives the device that advertises an id; `gateways` holds receivers that are not to be tracked.

        The scans hold raw ids. Those two tables, and the result, hold ids as they are published.
        """
        payloads, receivers = [each.scan for each in scans], [each.receiver for each in scans]
        readings = [reading for payload in payloads for reading in payload.readings]
        scan = np.repeat(np.arange(len(scans)), [len(payload.readings) for payload in payloads])
        spellings = [r.id if r.mac is None else (r.id, r.mac) for r in readings]
        distinct: defaultdict[_Spelling, int] = defaultdict(count().__next__)
        of_scan = np.fromiter(map(distinct.__getitem__, receivers), np.intp, len(receivers))
        of_reading = np.fromiter(map(distinct.__getitem__, spellings), np.intp, len(spellings))
        names, table = self._describe(distinct, tick, aliases, gateways)
        receiver, _, receiver_role = table.take(of_scan[scan], axis=1)
        emitter, emitter_address, emitter_role = table.take(of_reading, axis=1)

        rssi = _column([r.rssi for r in readings])
        tx = _column([nan if r.tx is None else r.tx for r in readings])
        heard = _column([nan if r.t is None else r.t for r in readings])
        sent = _column([payload.t for payload in payloads])[scan]
        offsets = _column([each.clock_offset_s for each in scans])
        flags = np.array([(WIFI if p.radio == "wifi" else 0) | (FILTERED if p.filtered else 0) for p in payloads])
        heard = np.where(np.isnan(heard), sent, np.where(heard >= MILLISECONDS_FROM, heard / 1000, heard))
        bad_tx = (tx < _TX_RANGE[0]) | (tx > _TX_RANGE[1])

        counted, usable = self._books.tally, np.ones(len(readings), np.bool_)

        def report(rows: Bool, cause: str) -> None:
            first = int(rows.argmax())
            source, reading = scans[scan[first]], readings[first]
            self._books.report(source.topic, source.receiver, tick, cause.format(reading=reading, id=reading.id[:40]))

        def drop(rows: Bool, key: str, cause: str = "") -> None:
            rows = rows & usable
            if dropped := int(np.count_nonzero(rows)):
                counted[key] += dropped
                usable[rows] = False
                if cause:
                    report(rows, cause)

        from_anchor = receiver_role == _ANCHOR
        drop(emitter_role == _BAD, tally.BAD_ID, "the id {id!r} is empty, too long or not printable")
        drop(~((rssi >= _RSSI_RANGE[0]) & (rssi <= _RSSI_RANGE[1])), tally.BAD_RSSI, "impossible RSSI {reading.rssi:g}")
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
            report(bad_tx, "impossible strength at 1 m, {reading.tx:g}")
            tx[bad_tx] = np.nan

        heard[~usable] = 0.0
        gateway_hears_device = from_anchor & (emitter_role != _ANCHOR)
        between_anchors = from_anchor & (emitter_role == _ANCHOR)
        everything = Readings(
            names=names,
            subject=np.where(gateway_hears_device, emitter, receiver),
            other=np.where(gateway_hears_device, receiver, emitter),
            address=np.where(gateway_hears_device, receiver, emitter_address),
            rssi=np.clip(rssi, *_RSSI_RANGE).astype(np.float32),
            tx=tx.astype(np.float32),
            t=heard + offsets[scan],
            stamp_ms=np.rint(heard * 1000).astype(np.int64),
            flags=(flags[scan] + ~gateway_hears_device * DEVICE_RECEIVED).astype(np.uint8),
        )
        return ClassifiedReadings(everything.take(usable & ~between_anchors), everything.take(usable & between_anchors))

    def clear_caches(self) -> None:
        """The ids that it has met. No result changes."""
        self._identities.clear()
        clear_caches()
        if self._pseudonyms:
            self._pseudonyms.forget()

    def name_of(self, emitter: str, mac: str | None) -> str | None:
        """The raw id of the anchor or the admitted device that a reading of this emitter is about."""
        spelling = emitter if mac is None else (emitter, mac)
        name, _, role = self._identities.get(spelling) or self._identify(spelling)
        return name if role in (_ANCHOR, _DEVICE) else None

    def is_listed(self, reading: Reading) -> bool:
        """Whether the site names the emitter, as an anchor or among its `devices`."""
        name = self.name_of(reading.id, reading.mac)
        return name is not None and (name in self._site.anchor_index or self._site.lists(name))

    def _describe(
        self, spellings: Iterable[_Spelling], tick: int, aliases: Mapping[str, str], gateways: Mapping[str, float]
    ) -> tuple[list[str], I32]:
        """The published ids, and three rows with a column a spelling: its name's place, its address's, and its role."""
        known = self._identities.get
        identities = [known(spelling) or self._identify(spelling) for spelling in spellings]
        if self._pseudonyms or aliases or gateways:
            day = self._pseudonyms.day(tick) if self._pseudonyms else date.min
            identities = [
                each if each[2] in (_ANCHOR, _BAD) else self._as_published(each, day, aliases, gateways)
                for each in identities
            ]
        places: defaultdict[str, int] = defaultdict(count().__next__)
        ids = chain.from_iterable(map(itemgetter(0, 1), identities))
        pairs = np.fromiter(map(places.__getitem__, ids), np.int32, 2 * len(identities))
        roles = np.fromiter(map(itemgetter(2), identities), np.int32, len(identities))
        return list(places), np.stack((pairs[::2], pairs[1::2], roles))

    def _as_published(
        self, identity: _Identity, day: date, aliases: Mapping[str, str], gateways: Mapping[str, float]
    ) -> _Identity:
        (name, address, role), pseudonyms = identity, self._pseudonyms
        if pseudonyms:
            address = pseudonyms.published_id(address, day)
            name = name if name in gateways else pseudonyms.published_id(name, day)
        if aliases and (owner := aliases.get(address) or aliases.get(name)):
            name, address, role = self._identities.get(owner) or self._identify(owner)
            if pseudonyms and role != _ANCHOR:
                role = _DEVICE if is_admitted(self._site, owner) else _UNLISTED
        return name, address, _GATEWAY if name in gateways else role

    def _identify(self, spelling: _Spelling) -> _Identity:
        """A MAC that the site knows wins over the id beside it."""
        if len(self._identities) >= _MAX_REMEMBERED_IDS:
            self._identities.clear()
        parts = (spelling,) if isinstance(spelling, str) else spelling
        ids = [name for name in map(normalized_or_none, parts) if name]
        identity = self._identity_of(ids[0], ids[-1]) if ids else ("", "", _BAD)
        if max(map(len, parts)) <= MAX_ID_LENGTH:
            self._identities[spelling] = identity
        return identity

    def _identity_of(self, name: str, address: str) -> _Identity:
        site = self._site
        for known in (address, name):
            if (index := site.anchor_index.get(known, site.advertised_anchors.get(known))) is not None:
                anchor = site.anchors[index].id
                return anchor, anchor, _ANCHOR
            if known in site.named_devices:
                return known, known, _DEVICE
        if name.startswith(AGENT_UUID):  # An agent is nobody until it has said which id it advertises.
            return name, address, _UNLISTED
        if not site.admits(name) and site.admits(address):
            name = address
        return name, address, _DEVICE if site.admits(name) else _UNLISTED


def _column(values: list[float]) -> F64:
    return np.fromiter(values, np.float64, len(values))
