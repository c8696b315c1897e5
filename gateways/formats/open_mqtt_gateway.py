"""Reads OpenMQTTGateway and Theengs: on `home/GATEWAY/BTtoMQTT/MAC`, each message holds one advert and no time."""

import msgspec
from msgspec import UNSET, Struct, UnsetType

from aisleway.messages import Message
from aisleway.payloads import decode_leniently
from gateways.adverts.beacon_registry import Beacon
from gateways.adverts.codec import decode_manufacturer_data, decode_service_data
from gateways.formats.gateway_format import GatewayFormat, GatewayReading, GatewayReadings, decode_hex_frame


class _Advert(Struct, gc=False):
    """The fields that are used of an OpenMQTTGateway message. One without `rssi` is not about an advert."""

    id: str = ""
    rssi: float | UnsetType | None = UNSET
    uuid: str | None = None
    major: int | None = None
    minor: int | None = None
    txpower: float | None = None
    volt: float | None = None
    manufacturerdata: str | None = None
    servicedata: str | None = None
    servicedatauuid: str = ""


_ADVERT = msgspec.json.Decoder(_Advert, strict=False)


class OpenMqttGateway(GatewayFormat):
    """The format of OpenMQTTGateway and Theengs, which send a beacon's frame either decoded or as hex."""

    name = "openmqttgateway"
    topics = ("home/+/BTtoMQTT/+",)

    def read(self, message: Message) -> GatewayReadings | None:
        advert = decode_leniently(_ADVERT, message.payload)
        if advert.rssi is UNSET:
            return None
        frame = decode_hex_frame(advert.manufacturerdata, decode_manufacturer_data)
        if frame is None and advert.servicedata and "feaa" in advert.servicedatauuid.lower()[:8]:
            frame = decode_hex_frame(f"aafe{advert.servicedata}", decode_service_data)
        beacon = None
        if advert.uuid and advert.major is not None and advert.minor is not None:
            beacon = Beacon(f"{advert.uuid}:{advert.major}:{advert.minor}", advert.txpower)
        mac = advert.id or message.topic.rpartition("/")[2]
        return GatewayReadings([GatewayReading(mac, advert.rssi, None, beacon or frame, volts=advert.volt)])
