"""Ruuvi Gateway: `ruuvi/GATEWAY_MAC/TAG_MAC`, one advert a message, timed in whole seconds or not at all."""

import msgspec
from msgspec import Struct

from aisleway.messages import Message
from aisleway.payloads import decode_leniently
from gateways.formats.gateway_format import GatewayFormat, GatewayReading, GatewayReadings, frame_in


class _Advert(Struct, gc=False):
    rssi: float | None
    gwts: float | None = None
    ts: float | None = None
    data: str | None = None


_ADVERT = msgspec.json.Decoder(_Advert, strict=False)


class Ruuvi(GatewayFormat):
    name = "ruuvi"
    topics = ("ruuvi/+/+",)

    def read(self, message: Message) -> GatewayReadings:
        advert = decode_leniently(_ADVERT, message.payload)
        sighting = GatewayReading(message.topic.rpartition("/")[2], advert.rssi, advert.ts, frame_in(advert.data))
        return GatewayReadings([sighting], advert.ts if advert.gwts is None else advert.gwts)
