"""Encodes outputs as MQTT publications, and queues them for the broker."""

import logging
import math
import re
import socket
import time
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Protocol

import msgspec

from aisleway.messages import Listing, Output, Position, is_retained, output_topic
from aisleway.site.records import Site
from aisleway.topics import topic

log = logging.getLogger(__name__)

Publication = tuple[str, bytes, bool]
"""One message to publish: its topic, its payload, and whether it is retained."""

_WARNING_EVERY_S = 60.0
_needs_no_escape = re.compile(r"[\w:.-]+").fullmatch


def publications(site: str, outputs: Sequence[Output]) -> list[Publication]:
    """Encode a site's outputs as publications. Positions, which are nearly all of them, take a fast path."""
    encode, prefix = msgspec.json.encode, f"{topic(site, 'position')}/"
    return [
        (prefix + output.device, encode(output), False)
        if isinstance(output, Position) and _needs_no_escape(output.device)
        else (output_topic(site, output), encode(output), is_retained(output))
        for output in outputs
    ]


def listing_of(site: Site) -> Publication:
    """Return the retained publication that tells gateway agents a site's listed devices, anchors and aliases."""
    listing = Listing(list(site.devices or ()), {anchor.id: list(anchor.aliases) for anchor in site.anchors})
    return topic(site.id, "listing"), msgspec.json.encode(listing), True


class Relay(Protocol):
    """Translates one site's outputs into the MQTT topics and payloads of another system, such as Home Assistant."""

    def publications(self, outputs: Sequence[Output]) -> list[Publication]: ...


class Outbox:
    """The sink that queues publications until the MQTT connection sends them.

    When it is full the oldest are dropped, since the newest position is worth the most.
    """

    def __init__(self, max_entries: int = 100_000, relays: Mapping[str, Sequence[Relay]] | None = None) -> None:
        """Create an empty outbox. `relays` maps a site's id to the relays that also publish its outputs."""
        self.relays = relays or {}
        self.waiting: deque[Publication] = deque(maxlen=max_entries)
        self.retained: dict[str, Publication] = {}
        """The latest retained publication on each topic, to resend in case the broker has restarted and lost it."""
        self.dropped = 0
        """The number of publications that were dropped because the outbox was full."""
        self.wakeup_socket, self._wakeup_writer = socket.socketpair()
        """A socket that `wake` makes readable, so that one `select` can wait for both the outbox and the broker."""
        self._wakeup_writer.setblocking(False)
        self._max_entries = max_entries
        self._warned_at = -math.inf

    def add(self, site: str, outputs: Sequence[Output]) -> None:
        """Queue a site's outputs on Aisleway's own topics and on those of the site's relays."""
        self.put(publications(site, outputs))
        self.relay(site, outputs)

    def relay(self, site: str, outputs: Sequence[Output]) -> None:
        """Queue a site's outputs on the topics of its relays only."""
        for relay in self.relays.get(site, ()):
            self.put(relay.publications(outputs))

    def put(self, publications: Sequence[Publication]) -> None:
        """Queue publications that are already encoded, and wake the connection."""
        self.retained.update({publication[0]: publication for publication in publications if publication[2]})
        if (excess := len(self.waiting) + len(publications) - self._max_entries) > 0:
            self.dropped += excess
            if time.monotonic() - self._warned_at > _WARNING_EVERY_S:
                self._warned_at = time.monotonic()
                log.warning("the broker does not take outputs fast enough; %d have been dropped", self.dropped)
        self.waiting.extend(publications)
        self.wake()

    def flush(self) -> None:
        """Do nothing: the connection sends continuously, and an unreachable broker must not delay a checkpoint."""

    def wake(self) -> None:
        """Wake the connection's thread."""
        with suppress(BlockingIOError):
            self._wakeup_writer.send(b"\0")

    def close(self) -> None:
        self.wakeup_socket.close()
        self._wakeup_writer.close()
