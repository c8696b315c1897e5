"""Reads ESPresense: on `espresense/devices/ID/ROOM`, each message holds one averaged RSSI and no time.

A reading is dated at its arrival. The average is older, but on the office walks no earlier date tracked better.
ESPresense calls a gateway a node.
"""

import hashlib
import re
from typing import Any

import msgspec
from msgspec import Struct, field

from aisleway.ids import id_hash
from aisleway.messages import Message
from aisleway.payloads import decode_leniently
from gateways.adverts.beacon_registry import Beacon
from gateways.formats.gateway_format import GatewayFormat, GatewayReading, GatewayReadings, GatewayTranslator
from gateways.formats.interface import Translator
from gateways.formats.node_gains import NodeGains

_BEACON = re.compile(r"(?:ibeacon|altbeacon):([0-9a-f-]{32,36})-(\d{1,5})-(\d{1,5})")
_EDDYSTONE = re.compile(r"eddy:([0-9a-f]{10})(?:[0-9a-f]{2})?([0-9a-f]{10})-([0-9a-f]{12})")
"""Matches the id that ESPresense gives an Eddystone beacon, in which it writes the namespace's fifth byte twice."""
_SHARED_ID_PREFIXES = ("ad:", "apple:", "exp:", "md:", "msft:", "name:", "sd:")
"""Prefixes of ids that ESPresense derives from an advert's shape. All phones of one model share such an id."""
_KEY = re.compile(rb'irk(:|"\s*:\s*")([0-9a-f]{32})', re.IGNORECASE)
"""Matches an identity key in a topic or a JSON payload."""
_STATED_RANGE_DBM = (-100.0, -20.0)
"""The plausible range of `rssi@1m`. Any other value is from a misconfigured tag, and shows no node's gain."""
_RSSI_RANGE_DBM = (-127.0, -1.0)
"""The valid range of `rssi`. Any other value is left uncorrected, so that it cannot become a valid reading."""


class _Device(Struct, gc=False):
    """The fields that are used of an ESPresense message about one device."""

    rssi: float | None = None
    id: str = ""
    mac: str = ""
    tx: float | None = field(default=None, name="rssi@1m")
    millivolts: float | None = field(default=None, name="mV")
    adjustment: Any = field(default=None, name="rxAdj")
    """The gain that a newer node has already subtracted from `rssi`. Only its presence matters."""


_DEVICE = msgspec.json.Decoder(_Device, strict=False)


class Espresense(GatewayFormat):
    """The format of ESPresense nodes, each of which is identified by its room's name."""

    name = "espresense"
    topics = ("espresense/devices/+/+",)
    is_filtered = True

    def sender(self, message: Message) -> str:
        return message.topic.split("/")[3]

    def translator(self) -> Translator:
        return _EspresenseTranslator(self)

    def read(self, message: Message) -> GatewayReadings:
        return _readings(message, decode_leniently(_DEVICE, message.payload))


class _EspresenseTranslator(GatewayTranslator):
    """Subtracts each node's gain from its `rssi` and its `rssi@1m`, which leaves the emitter's own power in both."""

    def __init__(self, gateway_format: Espresense) -> None:
        super().__init__(gateway_format)
        self._gains = NodeGains()

    def read(self, message: Message) -> GatewayReadings:
        device = decode_leniently(_DEVICE, message.payload)
        _, _, name, node = message.topic.lower().split("/")
        emitter, t = f"{name}/{device.mac}", message.arrival
        key = id_hash(self.conceal(emitter, t) if self.conceal else emitter)
        stated_dbm = _within(device.tx, _STATED_RANGE_DBM)
        gain_db = self._gains.gain_db(node, device.adjustment is not None, key, stated_dbm, t)
        if stated_dbm is not None:
            device.tx = stated_dbm - gain_db
        if (rssi := _within(device.rssi, _RSSI_RANGE_DBM)) is not None:
            device.rssi = rssi - gain_db
        return _readings(message, device)

    def save(self) -> bytes:
        return self._gains.save()

    def restore(self, saved: bytes) -> None:
        self._gains.restore(saved)


def without_keys(message: Message) -> Message:
    """Return a message with each ESPresense identity key replaced by a hash, which is just as stable but not secret.

    An id `irk:KEY` holds a phone's identity key, and becomes `irk-HASH`. Other formats' messages are unchanged.
    """
    if not message.topic.startswith("espresense/"):
        return message

    def hide(match: re.Match[bytes]) -> bytes:
        digest = hashlib.sha256(match[2].lower()).hexdigest()[:12].encode()
        return b"irk" + (b"-" if match[1] == b":" else match[1]) + digest

    topic = _KEY.sub(hide, message.topic.encode(errors="replace")).decode()
    return message._replace(topic=topic, payload=_KEY.sub(hide, message.payload))


def _within(value: float | None, limits: tuple[float, float]) -> float | None:
    """Return a value if it lies within the limits, and otherwise None."""
    return value if value is not None and limits[0] <= value <= limits[1] else None


def _readings(message: Message, device: _Device) -> GatewayReadings:
    """Return the one reading in a message. An id that is secret or shared by a phone model is replaced by the MAC."""
    name = (device.id or message.topic.split("/")[2]).lower()
    if name.startswith(("irk:", *_SHARED_ID_PREFIXES)):
        name = device.mac
    beacon, volts = _beacon(name, device.tx), (device.millivolts or 0) / 1000
    return GatewayReadings(
        [GatewayReading(device.mac or name, device.rssi, None, beacon, Beacon(name, device.tx), volts)]
    )


def _beacon(name: str, tx: float | None) -> Beacon | None:
    """Return the beacon that an ESPresense id names, or None if it is not an iBeacon, AltBeacon or Eddystone id."""
    if match := _BEACON.fullmatch(name):
        return Beacon(":".join(match.groups()), tx)
    if match := _EDDYSTONE.fullmatch(name):
        return Beacon(f"{match[1]}{match[2]}:{match[3]}", tx)
    return None
