"""Reads the Ruuvi Gateway: on `ruuvi/GATEWAY_MAC/TAG_MAC`, each message holds one advert."""

import msgspec
from msgspec import Struct

from aisleway.messages import Message
from aisleway.payloads import decode_leniently
from gateways.formats.gateway_format import GatewayFormat, GatewayReading, GatewayReadings, decode_hex_frame


class _Advert(Struct, gc=False):
    """A Ruuvi message. `ts` is when the advert was heard, `gwts` when it was sent on, and `data` its bytes in hex."""

    rssi: float | None
    gwts: float | None = None
    ts: float | None = None
    data: str | None = None


_ADVERT = msgspec.json.Decoder(_Advert, strict=False)


class Ruuvi(GatewayFormat):
    """The format of Ruuvi gateways, whose times are in whole seconds or absent."""

    name = "ruuvi"
    topics = ("ruuvi/+/+",)

    def read(self, message: Message) -> GatewayReadings:
        advert = decode_leniently(_ADVERT, message.payload)
        reading = GatewayReading(
            message.topic.rpartition("/")[2], advert.rssi, advert.ts, decode_hex_frame(advert.data)
        )
        return GatewayReadings([reading], advert.ts if advert.gwts is None else advert.gwts)
