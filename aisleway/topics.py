"""MQTT topics: `aisleway/SITE/KIND/NAME`, with `/`, `+`, `#` and `%` in a name percent-encoded."""

from typing import NamedTuple
from urllib.parse import unquote

from aisleway.memoize import memoized

ROOT = "aisleway"
INPUT_KINDS = ("scan", "imu", "steps")

_ESCAPES = str.maketrans({"%": "%25", "/": "%2F", "+": "%2B", "#": "%23"})


class Topic(NamedTuple):
    site: str
    kind: str
    name: str
    """The receiver, device or kind of event, decoded but not normalized. Empty where the topic has none."""


def topic(site: str, kind: str, name: str = "") -> str:
    """The topic for one kind of message about one receiver, device or kind of event."""
    stem = f"{ROOT}/{site.translate(_ESCAPES)}/{kind}"
    return f"{stem}/{name.translate(_ESCAPES)}" if name else stem


def topic_filter(site: str | None, kind: str) -> str:
    """The first three levels of a filter for one site, or for every site."""
    return f"{ROOT}/+/{kind}" if site is None else topic(site, kind)


def input_filters(site: str | None = None) -> list[str]:
    """The subscriptions that bring in a site's native messages, or those of every site."""
    return [f"{topic_filter(site, kind)}/#" for kind in INPUT_KINDS]


@memoized
def parse_topic(text: str) -> Topic | None:
    """The parts of one of Aisleway's topics, or None for any other topic. Site ids ignore letter case."""
    levels = text.split("/")
    if levels[0] != ROOT or len(levels) not in (3, 4):
        return None
    return Topic(unquote(levels[1]).lower(), levels[2], unquote(levels[3]) if len(levels) == 4 else "")
