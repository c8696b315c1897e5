"""Reads the status messages of gateways, and the wills that a broker sends for them. Retained ones count too."""

from urllib.parse import unquote

import msgspec

from aisleway.messages import Message, Status
from aisleway.payloads import decode_json
from aisleway.topics import ROOT, topic_filter
from gateways.formats.gateway_format import GatewayFormat

_STATUS = msgspec.json.Decoder(Status)


class StatusFormat(GatewayFormat):
    """The format of status messages from Aisleway's agents, ESPresense, OpenMQTTGateway and Ruuvi."""

    name = "status"
    topics = (f"{ROOT}/+/status/+", "espresense/rooms/+/status", "home/+/LWT", "ruuvi/+/gw_status")

    def filters(self, site: str | None, is_only_site: bool) -> list[str]:
        """Return the status topic filters, without Ruuvi's, which the filter for its adverts already covers."""
        return [f"{topic_filter(site, self.name)}/+", *self.topics[1:3]]

    def sender(self, message: Message) -> str | None:
        return unquote(message.topic.split("/")[3]) if message.topic.startswith(ROOT) else super().sender(message)

    def status(self, message: Message) -> Status | None:
        """Return the status in a message, or None if it says neither online nor offline.

        The empty message that clears a retained status gives None.
        """
        if message.topic.startswith(ROOT):
            return decode_json(_STATUS, message.payload) if message.payload else None
        text = message.payload[:200].lower()
        return Status(b"online" in text) if b"online" in text or b"offline" in text else None
