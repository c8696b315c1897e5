"""Batches simulated readings into scan messages. Each receiver sends at its own interval and phase."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from aisleway.arrays import F64
from aisleway.messages import Message, Reading, Scan
from aisleway.topics import topic
from gateways.simulator.hashing import Draw, Keys, uniform
from gateways.simulator.radio import SimulatedReadings
from gateways.simulator.settings import SimulationSettings

Objects = NDArray[np.object_]

_ENCODER = msgspec.json.Encoder()


def phone_advert_id(device: str) -> str:
    """Return the id under which other phones hear a simulated phone."""
    return f"advert-{device}"


class _Sender(msgspec.Struct, frozen=True):
    """The topic of one receiver's scans, and the fields that are the same in all of them."""

    topic: str
    advertises: str | None = None
    gateway: bool = False


class Senders(NamedTuple):
    """The key, the scan header and the sending interval of each receiver, in the order of their stations."""

    keys: Keys
    senders: Objects
    intervals_s: F64


def gateway_senders(site: str, ids: Sequence[str], keys: Keys, settings: SimulationSettings) -> Senders:
    """Return the senders for gateways, of which `quick_gateway_share` send twice as often as the rest."""
    quick = uniform(keys, Draw.SCAN_INTERVAL) < settings.quick_gateway_share
    senders = np.array([_Sender(topic(site, "scan", name), gateway=True) for name in ids], object)
    return Senders(keys, senders, settings.scan_interval_s / (1.0 + quick))


def phone_senders(site: str, ids: Sequence[str], keys: Keys, settings: SimulationSettings) -> Senders:
    """Return the senders for phones, which announce their advertised id if phone links are simulated."""
    senders = [_Sender(topic(site, "scan", i), phone_advert_id(i) if settings.phone_links else None) for i in ids]
    return Senders(keys, np.array(senders, object), np.full(len(keys), float(settings.scan_interval_s)))


class _PendingReadings(NamedTuple):
    """Readings that have not yet arrived at the broker, as columns."""

    arrival: F64
    sent: F64
    key: Keys
    sender: Objects
    emitter: Objects
    rssi: NDArray[np.int64]
    heard: F64


class ScanQueue:
    """Holds each reading until its scan arrives at the broker. A receiver that has heard nothing sends nothing."""

    def __init__(self, settings: SimulationSettings) -> None:
        # Latencies that spread wider than the interval would reorder a sender's messages, which MQTT never does.
        self._spread_s = min(settings.latency_s, settings.scan_interval_s / 2) * 0.8
        self._least_s = settings.latency_s - self._spread_s
        self._radio: Literal["ble", "wifi"] = "wifi" if settings.wifi else "ble"
        self._pending: list[_PendingReadings] = []

    def add(self, heard: SimulatedReadings, emitter_ids: Objects, receivers: Senders) -> None:
        """Queue readings, each for its receiver's next scan, which arrives after a random latency."""
        keys, interval = receivers.keys[heard.receivers], receivers.intervals_s[heard.receivers]
        phase = uniform(receivers.keys, Draw.SCAN_PHASE)[heard.receivers]
        number = np.ceil(heard.times / interval - phase)
        sent = (number + phase) * interval
        arrival = sent + self._least_s + self._spread_s * uniform(keys ^ number.view(np.uint64), Draw.LATENCY)
        self._pending.append(
            _PendingReadings(
                arrival.round(3),
                sent.round(3),
                keys,
                receivers.senders[heard.receivers],
                emitter_ids[heard.emitters],
                heard.rssi,
                heard.times.round(3),
            )
        )

    def pop_due(self, before: float) -> list[Message]:
        """Remove and return the scans that arrive before a time, in order of arrival.

        All readings up to that time must have been added.
        """
        if not self._pending:
            return []
        pending = _PendingReadings._make(map(np.concatenate, zip(*self._pending, strict=True)))
        is_due = pending.arrival < before
        later, due = np.flatnonzero(~is_due), np.flatnonzero(is_due)
        self._pending = [_PendingReadings._make(column[later] for column in pending)] if len(later) else []
        if not len(due):
            return []
        due = due[np.lexsort((pending.heard[due], pending.key[due], pending.arrival[due]))]
        arrival, sent, key, senders, emitter, rssi, heard = (column[due] for column in pending)
        readings = list(map(Reading, emitter.tolist(), rssi.tolist(), heard.tolist()))
        starts = np.flatnonzero(np.append(True, (key[1:] != key[:-1]) | (sent[1:] != sent[:-1])))
        ends = [*starts[1:].tolist(), len(readings)]
        return [
            Message(by.topic, _ENCODER.encode(Scan(t, readings[i:j], self._radio, by.advertises, by.gateway)), arrives)
            for i, j, by, t, arrives in zip(
                starts.tolist(), ends, senders[starts], sent[starts].tolist(), arrival[starts].tolist(), strict=True
            )
        ]

    def __bool__(self) -> bool:
        return bool(self._pending)
