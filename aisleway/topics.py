"""Building and parsing of MQTT topics: `aisleway/SITE/KIND/NAME`, with `/`, `+`, `#` and `%` percent-encoded."""

from typing import NamedTuple
from urllib.parse import unquote

from aisleway.memoize import memoized

ROOT = "aisleway"
INPUT_KINDS = ("scan", "imu", "steps")

_ESCAPES = str.maketrans({"%": "%25", "/": "%2F", "+": "%2B", "#": "%23"})


class Topic(NamedTuple):
    """The parts of one of Aisleway's topics."""

    site: str
    kind: str
    name: str
    """The receiver, device or kind of event, decoded but not normalized. It is empty where the topic has none."""


def topic(site: str, kind: str, name: str = "") -> str:
    """Return the topic for one kind of message about one receiver, device or kind of event."""
    stem = f"{ROOT}/{site.translate(_ESCAPES)}/{kind}"
    return f"{stem}/{name.translate(_ESCAPES)}" if name else stem


def topic_filter(site: str | None, kind: str) -> str:
    """Return the first three levels of a topic filter for one site, or for every site if `site` is None."""
    return f"{ROOT}/+/{kind}" if site is None else topic(site, kind)


def input_filters(site: str | None = None) -> list[str]:
    """Return the topic filters for the input messages in Aisleway's own format, of one site or of every site."""
    return [f"{topic_filter(site, kind)}/#" for kind in INPUT_KINDS]


@memoized
def parse_topic(text: str) -> Topic | None:
    """Split one of Aisleway's topics into its parts, with the site's id in lower case. None for any other topic."""
    levels = text.split("/")
    if levels[0] != ROOT or len(levels) not in (3, 4):
        return None
    return Topic(unquote(levels[1]).lower(), levels[2], unquote(levels[3]) if len(levels) == 4 else "")
