"""Reads the Minew G1: on `/gw/MAC/status`, each message is a list with an entry for the gateway and one per advert."""

import msgspec
from msgspec import Raw, Struct

from aisleway.messages import Message
from aisleway.payloads import decode_json, decode_leniently
from aisleway.times import parse_time
from gateways.adverts.beacon_registry import Beacon
from gateways.formats.gateway_format import GatewayFormat, GatewayReading, GatewayReadings, decode_hex_frame, read_each


class _Entry(Struct, rename="camel", gc=False):
    """One entry of a Minew message, which describes an advert or the gateway itself."""

    mac: str
    type: str = ""
    rssi: float | None = None
    timestamp: str | float | None = None
    raw_data: str | None = None
    ibeacon_uuid: str | None = None
    ibeacon_major: int = 0
    ibeacon_minor: int = 0
    ibeacon_tx_power: float | None = None


_ENTRIES = msgspec.json.Decoder(list[Raw])
_ENTRY = msgspec.json.Decoder(_Entry, strict=False)


class Minew(GatewayFormat):
    """The format of Minew G1 gateways. The timestamp of the gateway's own entry is the time of sending."""

    name = "minew"
    topics = ("/gw/+/status",)

    def read(self, message: Message) -> GatewayReadings:
        sent = []

        def read_entry(text: Raw) -> GatewayReading | None:
            entry = decode_json(_ENTRY, text)
            t = None if entry.timestamp in (None, "") else parse_time(str(entry.timestamp))
            if entry.type.lower() == "gateway":
                sent.append(t)
                return None
            if not entry.ibeacon_uuid:
                return GatewayReading(entry.mac, entry.rssi, t, decode_hex_frame(entry.raw_data))
            name = f"{entry.ibeacon_uuid}:{entry.ibeacon_major}:{entry.ibeacon_minor}"
            return GatewayReading(entry.mac, entry.rssi, t, Beacon(name, entry.ibeacon_tx_power))

        readings = read_each(decode_leniently(_ENTRIES, message.payload), read_entry)
        return readings._replace(sent=sent[0]) if sent and sent[0] is not None else readings
