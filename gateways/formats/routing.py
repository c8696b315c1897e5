"""Finds which format a message is in, who sent it, and which site it is for."""

from collections import Counter
from collections.abc import Iterable

from aisleway.ids import normalized_or_none
from aisleway.memoize import memoized
from aisleway.messages import Message
from aisleway.site.records import Site
from aisleway.topics import input_filters, parse_topic
from gateways.formats.espresense import Espresense
from gateways.formats.ingics import Ingics
from gateways.formats.interface import Format
from gateways.formats.minew import Minew
from gateways.formats.open_mqtt_gateway import OpenMqttGateway
from gateways.formats.ruuvi import Ruuvi
from gateways.formats.sensor_logger import SensorLogger
from gateways.formats.statuses import StatusFormat

_INGICS = Ingics()
FORMATS: tuple[Format, ...] = (
    SensorLogger(),
    StatusFormat(),
    Espresense(),
    OpenMqttGateway(),
    Minew(),
    Ruuvi(),
    _INGICS,
)
"""Every third-party format. The first that matches a topic is used."""


@memoized
def format_of_topic(topic: str) -> Format | None:
    """Return the format of a topic, or None for a native scan or motion topic and for an unknown one."""
    return next((candidate for candidate in FORMATS if candidate.matches(topic)), None)


def format_of_message(message: Message) -> Format | None:
    """Return a message's format by its topic, or else by its payload, since Ingics may publish on any topic."""
    return format_of_topic(message.topic) or (_INGICS if _INGICS.recognizes(message.payload) else None)


def subscriptions(site: str | None = None, is_only_site: bool = True) -> list[str]:
    """Return the topic filters for all that a site's senders publish in any format, or for every site if None."""
    return [*input_filters(site), *(name for each in FORMATS for name in each.filters(site, is_only_site))]


def sender_of(message: Message) -> str | None:
    """Return the normalized id of the gateway or device that sent a message in any format, or None."""
    if foreign := format_of_message(message):
        spelling = foreign.sender(message)
    else:
        spelling = topic.name if (topic := parse_topic(message.topic)) else None
    return normalized_or_none(spelling or "")


class Router:
    """Assigns a site to third-party messages whose topic names no site."""

    def __init__(self, sites: Iterable[Site]) -> None:
        sites = list(sites)
        self.has_one_site = len(sites) == 1
        self._only = sites[0].id if self.has_one_site else None
        uses = Counter(name for site in sites for name in site.anchor_index)
        self._by_anchor = {name: site.id for site in sites for name in site.anchor_index if uses[name] == 1}

    def site_of(self, message: Message) -> str | None:
        """Return the id of the only site, or else of the only one that has the sender as an anchor, or else None."""
        if format_of_message(message) is None:
            return None
        return self._only or self._by_anchor.get(sender_of(message) or "")
