"""Creates the relays, which republish outputs over MQTT in another system's format, from their names."""

from collections.abc import Callable, Mapping, Sequence

from aisleway.site.records import Site
from streams.mqtt.outbox import Relay
from streams.sinks.home_assistant import HomeAssistant
from streams.sinks.omlox import Omlox

_RELAYS: Mapping[str, Callable[[Site], Relay]] = {"omlox": Omlox, "home-assistant": HomeAssistant}


def make_relays(sites: Sequence[Site], names: Sequence[str]) -> dict[str, list[Relay]]:
    """Return a new relay of each named kind for every site, by the site's id."""
    return {site.id: [_RELAYS[name](site) for name in names] for site in sites}
