"""ESPresense: `espresense/devices/ID/ROOM`, one averaged strength a message, with no time.

A reading is dated at its arrival. The average is older, but on the office walks no earlier date tracked better.
"""

import hashlib
import re
from typing import Any

import msgspec
from msgspec import Struct, field

from aisleway.messages import Message
from aisleway.payloads import decode_leniently
from gateways.adverts.senders import Beacon
from gateways.formats.gateway_format import GatewayFormat, GatewayReading, GatewayReadings, GatewayTranslator
from gateways.formats.interface import Translator
from gateways.formats.node_gains import NodeGains

_BEACON = re.compile(r"(?:ibeacon|altbeacon):([0-9a-f-]{32,36})-(\d{1,5})-(\d{1,5})")
_EDDYSTONE = re.compile(r"eddy:([0-9a-f]{10})(?:[0-9a-f]{2})?([0-9a-f]{10})-([0-9a-f]{12})")
"""ESPresense writes the namespace's fifth byte twice."""
_MODELS = ("ad:", "apple:", "exp:", "md:", "msft:", "name:", "sd:")
"""Such an id is a fingerprint of the advert's shape, which every phone of one model shares."""
_KEY = re.compile(rb'irk(:|"\s*:\s*")([0-9a-f]{32})', re.IGNORECASE)
_STATED_RANGE_DBM = (-100.0, -20.0)
"""An `rssi@1m` outside this is a misconfigured tag's, and says nothing of a node."""
_RSSI_RANGE_DBM = (-127.0, -1.0)
"""An `rssi` outside this is a fault, which no correction may turn into a reading."""


class _Device(Struct, gc=False):
    rssi: float | None = None
    id: str = ""
    mac: str = ""
    tx: float | None = field(default=None, name="rssi@1m")
    millivolts: float | None = field(default=None, name="mV")
    adjustment: Any = field(default=None, name="rxAdj")
    """Newer nodes send the gain that they have already taken off `rssi`. Only its presence matters."""


_DEVICE = msgspec.json.Decoder(_Device, strict=False)


class Espresense(GatewayFormat):
    name = "espresense"
    topics = ("espresense/devices/+/+",)
    is_filtered = True

    def sender(self, message: Message) -> str:
        return message.topic.split("/")[3]

    def translator(self) -> Translator:
        return _Translator(self)

    def read(self, message: Message) -> GatewayReadings:
        return _sightings(message, decode_leniently(_DEVICE, message.payload))


class _Translator(GatewayTranslator):
    """Takes each node's gain off its `rssi` and its `rssi@1m`, which leaves the emitter's own power in both."""

    def __init__(self, gateways: Espresense) -> None:
        super().__init__(gateways)
        self._gains = NodeGains()

    def read(self, message: Message) -> GatewayReadings:
        device = decode_leniently(_DEVICE, message.payload)
        if device.tx is not None and _STATED_RANGE_DBM[0] <= device.tx <= _STATED_RANGE_DBM[1]:
            _, _, name, node = message.topic.lower().split("/")
            gain_db = self._gains.gain_db(node, device.adjustment is not None, hash((name, device.mac)), device.tx)
            device.tx -= gain_db
            if device.rssi is not None and _RSSI_RANGE_DBM[0] <= device.rssi <= _RSSI_RANGE_DBM[1]:
                device.rssi -= gain_db
        return _sightings(message, device)

    def save(self) -> bytes:
        return self._gains.save()

    def restore(self, saved: bytes) -> None:
        self._gains.restore(saved)


def without_keys(message: Message) -> Message:
    """An id `irk:KEY` holds a phone's identity key. It becomes `irk-` and a hash, which is as steady and no secret."""
    if not message.topic.startswith("espresense/"):
        return message

    def hide(match: re.Match[bytes]) -> bytes:
        digest = hashlib.sha256(match[2].lower()).hexdigest()[:12].encode()
        return b"irk" + (b"-" if match[1] == b":" else match[1]) + digest

    topic = _KEY.sub(hide, message.topic.encode(errors="replace")).decode()
    return message._replace(topic=topic, payload=_KEY.sub(hide, message.payload))


def _sightings(message: Message, device: _Device) -> GatewayReadings:
    name = (device.id or message.topic.split("/")[2]).lower()
    if name.startswith(("irk:", *_MODELS)):
        name = device.mac
    beacon, volts = _beacon(name, device.tx), (device.millivolts or 0) / 1000
    return GatewayReadings(
        [GatewayReading(device.mac or name, device.rssi, None, beacon, Beacon(name, device.tx), volts)]
    )


def _beacon(name: str, tx: float | None) -> Beacon | None:
    if match := _BEACON.fullmatch(name):
        return Beacon(":".join(match.groups()), tx)
    if match := _EDDYSTONE.fullmatch(name):
        return Beacon(f"{match[1]}{match[2]}:{match[3]}", tx)
    return None
