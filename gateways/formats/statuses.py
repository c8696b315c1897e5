"""What gateways say of themselves, and the wills that a broker sends for them. These count even when retained."""

from urllib.parse import unquote

import msgspec

from aisleway.messages import Message, Status
from aisleway.payloads import decode_json
from aisleway.topics import ROOT, topic_filter
from gateways.formats.gateway_format import GatewayFormat

_STATUS = msgspec.json.Decoder(Status)


class Statuses(GatewayFormat):
    name = "status"
    topics = (f"{ROOT}/+/status/+", "espresense/rooms/+/status", "home/+/LWT", "ruuvi/+/gw_status")

    def filters(self, site: str | None, is_only_site: bool) -> list[str]:
        """Ruuvi's comes with its adverts."""
        return [f"{topic_filter(site, self.name)}/+", *self.topics[1:3]]

    def sender(self, message: Message) -> str | None:
        return unquote(message.topic.split("/")[3]) if message.topic.startswith(ROOT) else super().sender(message)

    def status(self, message: Message) -> Status | None:
        """None for a message that says neither, such as the empty one that clears a retained status."""
        if message.topic.startswith(ROOT):
            return decode_json(_STATUS, message.payload) if message.payload else None
        said = message.payload[:200].lower()
        return Status(b"online" in said) if b"online" in said or b"offline" in said else None
