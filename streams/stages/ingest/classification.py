"""Validates a tick's readings, and decides which device and which anchor each one is about.

A whole tick is handled at once, so that Python runs once per distinct id and numpy does the work per reading.
"""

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
from aisleway.memoize import clear_caches
from aisleway.messages import Reading, Scan
from aisleway.pseudonyms import Pseudonyms, is_admitted
from aisleway.site.records import Site
from aisleway.times import MAX_AHEAD_S, MILLISECONDS_FROM
from streams.stages import tally
from streams.stages.ingest.diagnostics import IngestDiagnostics
from streams.stages.ingest.emitters import (
    ANCHOR,
    BAD_ID,
    DEVICE,
    UNLISTED,
    UNPLACED,
    EmitterDirectory,
    Identity,
    Spelling,
)
from streams.stages.records import DEVICE_RECEIVED, FILTERED, WIFI, Readings

_RSSI_RANGE = (-127.0, -1.0)
"""The range of a possible RSSI, in dBm. Radios report 0 and 127 for "unknown", and none reports less than a signed byte
holds."""
_TX_RANGE = (-100.0, -20.0)
"""The range of a possible advertised strength at 1 m, in dBm."""
_MAX_AGE_S = 1e10


class ArrivedScan(Struct, gc=False):
    """A decoded scan with at least one reading, waiting to be classified. `receiver` is its sender's raw id."""

    topic: str
    receiver: str
    clock_offset_s: float
    scan: Scan


class ClassifiedReadings(NamedTuple):
    """A tick's usable readings, split into those that involve a device and those between two anchors."""

    about_devices: Readings
    between_anchors: Readings


class ReadingClassifier:
    """Turns scans into columns of readings under published ids, and counts the readings that it drops."""

    def __init__(
        self,
        site: Site,
        diagnostics: IngestDiagnostics,
        pseudonyms: Pseudonyms | None,
        emitters: EmitterDirectory | None = None,
    ) -> None:
        self._site, self._diagnostics, self._pseudonyms = site, diagnostics, pseudonyms
        self._emitters = emitters or EmitterDirectory(site)

    def classify(
        self, scans: list[ArrivedScan], tick: int, aliases: Mapping[str, str], gateways: Mapping[str, float]
    ) -> ClassifiedReadings:
        """Return the usable readings of one tick's scans, with their times corrected to the pipeline's clock.

        `aliases` maps an emitter id to the device that advertises it. `gateways` holds the unplaced gateways, which are
        not to be tracked. The scans hold raw ids; those two tables and the result hold published ids.
        """
        payloads, receivers = [each.scan for each in scans], [each.receiver for each in scans]
        readings = [reading for payload in payloads for reading in payload.readings]
        scan = np.repeat(np.arange(len(scans)), [len(payload.readings) for payload in payloads])
        spellings = [r.id if r.mac is None else (r.id, r.mac) for r in readings]
        distinct: defaultdict[Spelling, int] = defaultdict(count().__next__)
        of_scan = np.fromiter(map(distinct.__getitem__, receivers), np.intp, len(receivers))
        of_reading = np.fromiter(map(distinct.__getitem__, spellings), np.intp, len(spellings))
        names, table = self._look_up(distinct, tick, aliases, gateways)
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

        counts, usable = self._diagnostics.tally, np.ones(len(readings), np.bool_)

        def report(rows: Bool, cause: str) -> None:
            first = int(rows.argmax())
            source, reading = scans[scan[first]], readings[first]
            self._diagnostics.report(
                source.topic, source.receiver, tick, cause.format(reading=reading, id=reading.id[:40])
            )

        def drop(rows: Bool, key: str, cause: str = "") -> None:
            rows = rows & usable
            if dropped := int(np.count_nonzero(rows)):
                counts[key] += dropped
                usable[rows] = False
                if cause:
                    report(rows, cause)

        from_anchor = receiver_role == ANCHOR
        drop(emitter_role == BAD_ID, tally.BAD_ID, "the id {id!r} is empty, too long or not printable")
        drop(~((rssi >= _RSSI_RANGE[0]) & (rssi <= _RSSI_RANGE[1])), tally.BAD_RSSI, "impossible RSSI {reading.rssi:g}")
        drop(
            (heard > sent + MAX_AHEAD_S) | (heard < sent - _MAX_AGE_S),
            tally.BAD_TIME,
            "a reading's time, {reading.t}, does not fit the message's",
        )
        drop((receiver_role == UNPLACED) | (emitter_role == UNPLACED), tally.UNPLACED_GATEWAY)
        drop(receiver == emitter, tally.HEARD_ITSELF)
        drop(np.where(from_anchor, emitter_role, receiver_role) == UNLISTED, tally.NOT_LISTED)
        if bad_tx.any():
            counts[tally.BAD_TX] += int(bad_tx.sum())
            report(bad_tx, "impossible strength at 1 m, {reading.tx:g}")
            tx[bad_tx] = np.nan

        heard[~usable] = 0.0
        gateway_hears_device = from_anchor & (emitter_role != ANCHOR)
        between_anchors = from_anchor & (emitter_role == ANCHOR)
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
        """Drop every cached raw id from memory. No result changes."""
        self._emitters.clear_cache()
        clear_caches()
        if self._pseudonyms:
            self._pseudonyms.clear_cache()

    def name_of(self, emitter: str, mac: str | None) -> str | None:
        """Return the raw id of the anchor or admitted device that this emitter is, or None if it is neither."""
        return self._emitters.name_of(emitter, mac)

    def is_listed(self, reading: Reading) -> bool:
        """Return whether the site names the reading's emitter, as an anchor or among its `devices`."""
        return self._emitters.is_listed(reading)

    def _look_up(
        self, spellings: Iterable[Spelling], tick: int, aliases: Mapping[str, str], gateways: Mapping[str, float]
    ) -> tuple[list[str], I32]:
        """Return the distinct published ids, and a table with one column per spelling.

        The table's three rows are the index of the name in those ids, the index of the address, and the role.
        """
        identities = self._emitters.identify_all(spellings)
        if self._pseudonyms or aliases or gateways:
            day = self._pseudonyms.day(tick) if self._pseudonyms else date.min
            identities = [
                each if each[2] in (ANCHOR, BAD_ID) else self._as_published(each, day, aliases, gateways)
                for each in identities
            ]
        indices: defaultdict[str, int] = defaultdict(count().__next__)
        ids = chain.from_iterable(map(itemgetter(0, 1), identities))
        pairs = np.fromiter(map(indices.__getitem__, ids), np.int32, 2 * len(identities))
        roles = np.fromiter(map(itemgetter(2), identities), np.int32, len(identities))
        return list(indices), np.stack((pairs[::2], pairs[1::2], roles))

    def _as_published(
        self, identity: Identity, day: date, aliases: Mapping[str, str], gateways: Mapping[str, float]
    ) -> Identity:
        """Return an identity after applying pseudonyms, senders' claims and the list of unplaced gateways."""
        (name, address, role), pseudonyms = identity, self._pseudonyms
        if pseudonyms:
            address = pseudonyms.published_id(address, day)
            name = name if name in gateways else pseudonyms.published_id(name, day)
        if aliases and (owner := aliases.get(address) or aliases.get(name)):
            name, address, role = self._emitters.identify(owner)
            if pseudonyms and role != ANCHOR:
                role = DEVICE if is_admitted(self._site, owner) else UNLISTED
        return name, address, UNPLACED if name in gateways else role


def _column(values: list[float]) -> F64:
    return np.fromiter(values, np.float64, len(values))
