"""What the formats of other makers' gateways share: each names its gateway, and lists what that has heard."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar

from aisleway.memoize import memoized
from aisleway.messages import Battery, Message, Reading, Scan
from aisleway.payloads import check_count
from gateways.adverts.codec import decode_advert
from gateways.adverts.frames import EddystoneTlm, Frame
from gateways.adverts.senders import Beacon, BeaconRegistry
from gateways.formats.interface import Translation, Translator

T = TypeVar("T")


class GatewayReading(NamedTuple):
    mac: str
    rssi: float | None
    t: float | None = None
    frame: Frame | Beacon | None = None
    """A `Beacon` where the gateway has decoded the frame."""
    name: Beacon | None = None
    """What the gateway calls the emitter, if it has a name for it."""
    volts: float | None = None


class GatewayReadings(NamedTuple):
    """What one message holds."""

    heard: list[GatewayReading]
    sent: float | None = None
    """By the gateway's clock, if it tells."""
    faults: tuple[str, ...] = ()


class GatewayFormat:
    name: str
    topics: tuple[str, ...]
    """Filters. The first wildcard stands for the gateway, unless `sender` says otherwise."""
    is_filtered = False

    def __init__(self) -> None:
        self._gateway_in = memoized(self._find_gateway)

    def filters(self, site: str | None, is_only_site: bool) -> list[str]:
        return list(self.topics)

    def matches(self, topic: str) -> bool:
        return any(fits(topic_filter, topic) for topic_filter in self.topics)

    def sender(self, message: Message) -> str | None:
        return self._gateway_in(message.topic)

    def translator(self) -> Translator:
        return GatewayTranslator(self)

    def read(self, message: Message) -> GatewayReadings | None:
        """None for a message that is not meant to hold readings. Raises ValueError for one that cannot be used."""
        raise NotImplementedError

    def _find_gateway(self, topic: str) -> str:
        pattern = next(topic_filter for topic_filter in self.topics if fits(topic_filter, topic))
        return topic.split("/")[pattern.split("/").index("+")]


class GatewayTranslator(Translator):
    """Which beacon has which address is not saved: it serves only to name a battery, and is soon learned again."""

    def __init__(self, gateways: GatewayFormat) -> None:
        self._format, self._beacons = gateways, BeaconRegistry()

    def read(self, message: Message) -> GatewayReadings | None:
        """Read as the format does. A translator that needs earlier messages for that overrides this."""
        return self._format.read(message)

    def translate(self, message: Message) -> Translation | None:
        if (sightings := self.read(message)) is None:
            return None
        beacons, others, batteries, faults = [], [], [], list(sightings.faults)
        for mac, rssi, t, frame, name, volts in sightings.heard:
            beacon = self._beacons.identify(mac, frame) or name
            if volts := frame.volts if isinstance(frame, EddystoneTlm) else volts:
                batteries.append(Battery(beacon.id if beacon else mac, volts, mac))
            if rssi is None or not math.isfinite(rssi):
                faults.append("its RSSI is not a number")
            elif beacon and frame and not isinstance(frame, EddystoneTlm):
                beacons.append(Reading(beacon.id, rssi, t, beacon.tx, mac))
            else:
                others.append(Reading(name.id, rssi, t, name.tx, mac) if name else Reading(mac, rssi, t))
        sent = message.arrival if sightings.sent is None else sightings.sent
        scan = Scan(sent, beacons, gateway=True, batteries=batteries or None, filtered=self._format.is_filtered)
        return Translation(self._format.sender(message) or "", sent, (scan,), faults, if_listed=others)


def fits(topic_filter: str, topic: str) -> bool:
    """As a broker decides it."""
    wanted, levels = topic_filter.split("/"), topic.split("/")
    if wanted[-1] == "#":
        wanted.pop()
        levels = levels[: len(wanted)]
    return len(wanted) == len(levels) and all(w in ("+", level) for w, level in zip(wanted, levels, strict=True))


def read_each(entries: Collection[T], read: Callable[[T], GatewayReading | None]) -> GatewayReadings:
    """A batch in which one bad entry costs only itself. It was sent no earlier than its newest entry was heard."""
    check_count(entries, "entries")
    heard, faults = [], []
    for entry in entries:
        try:
            if sighting := read(entry):
                heard.append(sighting)
        except ValueError as error:
            faults.append(str(error))
    return GatewayReadings(heard, max((s.t for s in heard if s.t is not None), default=None), tuple(faults))


def frame_in(digits: str | None, decode: Callable[[bytes], Frame | None] = decode_advert) -> Frame | None:
    """A garbled advert still has its address and its strength."""
    try:
        return decode(bytes.fromhex(digits)) if digits else None
    except ValueError:
        return None
