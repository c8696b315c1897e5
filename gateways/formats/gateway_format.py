"""The base classes of other makers' gateway formats, in which a message names a gateway and lists what it heard."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar

from aisleway.memoize import memoized
from aisleway.messages import Battery, Message, Reading, Scan
from aisleway.payloads import check_count
from gateways.adverts.beacon_registry import Beacon, BeaconRegistry
from gateways.adverts.codec import decode_advert
from gateways.adverts.frames import EddystoneTlm, Frame
from gateways.formats.interface import Translation, Translator

T = TypeVar("T")


class GatewayReading(NamedTuple):
    """One advert as a third-party gateway reports it, before it is checked or its emitter is identified."""

    mac: str
    rssi: float | None
    t: float | None = None
    frame: Frame | Beacon | None = None
    """The advert's frame, or a `Beacon` if the gateway has already decoded it."""
    name: Beacon | None = None
    """The gateway's own name for the emitter, if it has one."""
    volts: float | None = None


class GatewayReadings(NamedTuple):
    """The readings in one message from a third-party gateway."""

    readings: list[GatewayReading]
    sent: float | None = None
    """The time of sending by the gateway's clock, or None if the message has no time."""
    faults: tuple[str, ...] = ()
    """The cause for each entry that could not be read."""


class GatewayFormat:
    """The base of a `Format` for third-party gateways. A subclass sets `name` and `topics`, and implements `read`."""

    name: str
    topics: tuple[str, ...]
    """The format's topic filters. The first `+` stands for the gateway, unless `sender` is overridden."""
    is_filtered = False
    """Whether each RSSI is the gateway's own average over several adverts."""

    def __init__(self) -> None:
        self._gateway_in = memoized(self._find_gateway)

    def filters(self, site: str | None, is_only_site: bool) -> list[str]:
        return list(self.topics)

    def matches(self, topic: str) -> bool:
        return any(topic_matches(topic_filter, topic) for topic_filter in self.topics)

    def sender(self, message: Message) -> str | None:
        return self._gateway_in(message.topic)

    def translator(self) -> Translator:
        return GatewayTranslator(self)

    def read(self, message: Message) -> GatewayReadings | None:
        """Return a message's readings, or None if it is not meant to hold any. Raises ValueError if it is unusable."""
        raise NotImplementedError

    def _find_gateway(self, topic: str) -> str:
        """Return the level of a topic that the first `+` of its filter matches."""
        pattern = next(topic_filter for topic_filter in self.topics if topic_matches(topic_filter, topic))
        return topic.split("/")[pattern.split("/").index("+")]


class GatewayTranslator(Translator):
    """Translates a third-party gateway's readings into a native scan.

    It remembers which beacon has which address, but does not save that: it serves only to attribute battery voltages,
    and is soon learned again.
    """

    def __init__(self, gateway_format: GatewayFormat) -> None:
        self._format, self._beacons = gateway_format, BeaconRegistry()

    def read(self, message: Message) -> GatewayReadings | None:
        """Return a message's readings as the format reads them. Override this if reading needs earlier messages."""
        return self._format.read(message)

    def translate(self, message: Message) -> Translation | None:
        if (readings := self.read(message)) is None:
            return None
        beacons, others, batteries, faults = [], [], [], list(readings.faults)
        for mac, rssi, t, frame, name, volts in readings.readings:
            beacon = self._beacons.identify(mac, frame) or name
            if volts := frame.volts if isinstance(frame, EddystoneTlm) else volts:
                batteries.append(Battery(beacon.id if beacon else mac, volts, mac))
            if rssi is None or not math.isfinite(rssi):
                faults.append("its RSSI is not a number")
            elif beacon and frame and not isinstance(frame, EddystoneTlm):
                beacons.append(Reading(beacon.id, rssi, t, beacon.tx, mac))
            else:
                others.append(Reading(name.id, rssi, t, name.tx, mac) if name else Reading(mac, rssi, t))
        sent = message.arrival if readings.sent is None else readings.sent
        scan = Scan(sent, beacons, gateway=True, batteries=batteries or None, filtered=self._format.is_filtered)
        return Translation(self._format.sender(message) or "", sent, (scan,), faults, if_listed=others)


def topic_matches(topic_filter: str, topic: str) -> bool:
    """Return whether a topic matches an MQTT topic filter with the wildcards `+` and `#`."""
    wanted, levels = topic_filter.split("/"), topic.split("/")
    if wanted[-1] == "#":
        wanted.pop()
        levels = levels[: len(wanted)]
    return len(wanted) == len(levels) and all(w in ("+", level) for w, level in zip(wanted, levels, strict=True))


def read_each(entries: Collection[T], read: Callable[[T], GatewayReading | None]) -> GatewayReadings:
    """Read each entry of a message, and record a fault for a bad one instead of failing the rest.

    The newest entry's time is used as the time of sending, since the message cannot have been sent earlier.
    """
    check_count(entries, "entries")
    heard, faults = [], []
    for entry in entries:
        try:
            if reading := read(entry):
                heard.append(reading)
        except ValueError as error:
            faults.append(str(error))
    return GatewayReadings(heard, max((each.t for each in heard if each.t is not None), default=None), tuple(faults))


def decode_hex_frame(digits: str | None, decode: Callable[[bytes], Frame | None] = decode_advert) -> Frame | None:
    """Decode a frame from hex digits. A garbled advert gives None, since its address and RSSI are still usable."""
    try:
        return decode(bytes.fromhex(digits)) if digits else None
    except ValueError:
        return None
