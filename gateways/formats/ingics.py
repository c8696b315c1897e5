"""Reads Ingics iGS: lines of `$GPRP,TAG,GATEWAY,RSSI,ADVERT[,TIME]`, bare or in `{"data": [..]}`, on any topic."""

import re

import msgspec
from msgspec import Struct

from aisleway.messages import Message
from aisleway.payloads import PayloadError, decode_json
from aisleway.times import parse_time
from aisleway.topics import topic_filter
from gateways.formats.gateway_format import GatewayFormat, GatewayReading, GatewayReadings, decode_hex_frame, read_each

_KINDS = ("$GPRP", "$RSPR", "$1MAD", "$1MSR")
"""The kinds of line that are read: adverts and scan responses.

Long-range ones are left out, since their RSSI fits no model of ordinary adverts.
"""
_GATEWAY = re.compile(rb"\$(?:GPRP|RSPR|1MAD|1MSR),\w+,(\w+),")
_START = re.compile(rb'\s*(\{\s*"data"\s*:\s*\[\s*")?\$(GPRP|RSPR|1MAD|1MSR|LRAD|LRSR),')


class _Lines(Struct):
    """The JSON form of an Ingics message, which wraps its lines in a list."""

    data: list[str]


_LINES = msgspec.json.Decoder(_Lines)


class Ingics(GatewayFormat):
    """The format of Ingics iGS gateways, which name themselves in the payload rather than in the topic."""

    name = "ingics"
    topics = ("ingics/#", "aisleway/+/ingics/#")

    def filters(self, site: str | None, is_only_site: bool) -> list[str]:
        return [self.topics[0], f"{topic_filter(site, self.name)}/#"]

    def recognizes(self, payload: bytes) -> bool:
        """Return whether a payload starts like an Ingics message, whatever its topic."""
        return _START.match(payload) is not None

    def sender(self, message: Message) -> str | None:
        return match[1].decode() if (match := _GATEWAY.search(message.payload)) else None

    def read(self, message: Message) -> GatewayReadings | None:
        if message.payload.lstrip().startswith(b"{"):
            lines = decode_json(_LINES, message.payload).data
        else:
            lines = message.payload.decode(errors="replace").split()
        if (gateway := self.sender(message)) is None:
            if all(line.startswith("$") and not line.startswith(_KINDS) for line in lines):
                return None
            raise PayloadError("no line is of the form $GPRP,TAG,GATEWAY,RSSI,ADVERT")

        def read_line(line: str) -> GatewayReading | None:
            kind, *fields = line.strip().split(",")
            if kind.startswith("$") and kind not in _KINDS:
                return None
            if kind not in _KINDS or len(fields) < 4:
                raise ValueError(f"{line[:40]!r} is not of the form $GPRP,TAG,GATEWAY,RSSI,ADVERT")
            if fields[1] != gateway:
                raise ValueError(f"a message of one gateway holds a line of {fields[1][:40]!r}")
            t = parse_time(fields[4]) if fields[4:] and fields[4] else None
            return GatewayReading(fields[0], float(fields[2]), t, decode_hex_frame(fields[3]))

        return read_each(lines, read_line)
