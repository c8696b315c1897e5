"""Outputs on their way to the broker."""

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
"""The topic, the payload, and whether it is retained."""

_WARNING_EVERY_S = 60.0
_needs_no_escape = re.compile(r"[\w:.-]+").fullmatch


def publications(site: str, outputs: Sequence[Output]) -> list[Publication]:
    """Nearly all are positions, which take a short cut."""
    encode, stem = msgspec.json.encode, f"{topic(site, 'position')}/"
    return [
        (stem + output.device, encode(output), False)
        if isinstance(output, Position) and _needs_no_escape(output.device)
        else (output_topic(site, output), encode(output), is_retained(output))
        for output in outputs
    ]


def listing_of(site: Site) -> Publication:
    listing = Listing(list(site.devices or ()), {anchor.id: list(anchor.aliases) for anchor in site.anchors})
    return topic(site.id, "listing"), msgspec.json.encode(listing), True


class Relay(Protocol):
    """Says one site's outputs again, in another service's terms."""

    def publications(self, outputs: Sequence[Output]) -> list[Publication]: ...


class Outbox:
    """A sink that the link empties. When it is full the oldest make room, since a live position is worth the most."""

    def __init__(self, max_entries: int = 100_000, relays: Mapping[str, Sequence[Relay]] | None = None) -> None:
        """`relays` are by site."""
        self.relays = relays or {}
        self.waiting: deque[Publication] = deque(maxlen=max_entries)
        self.retained: dict[str, Publication] = {}
        """The latest on each topic, for a broker that has restarted and forgotten them."""
        self.dropped = 0
        self.wakeup_socket, self._bell_push = socket.socketpair()
        """Readable when there is something new, so that the link can wait for it and for the broker at once."""
        self._bell_push.setblocking(False)
        self._max_entries = max_entries
        self._warned = -math.inf

    def add(self, site: str, outputs: Sequence[Output]) -> None:
        self.put(publications(site, outputs))
        self.relay(site, outputs)

    def relay(self, site: str, outputs: Sequence[Output]) -> None:
        for relay in self.relays.get(site, ()):
            self.put(relay.publications(outputs))

    def put(self, publications: Sequence[Publication]) -> None:
        self.retained.update({publication[0]: publication for publication in publications if publication[2]})
        if (excess := len(self.waiting) + len(publications) - self._max_entries) > 0:
            self.dropped += excess
            if time.monotonic() - self._warned > _WARNING_EVERY_S:
                self._warned = time.monotonic()
                log.warning("the broker does not take outputs fast enough; %d have been dropped", self.dropped)
        self.waiting.extend(publications)
        self.wake()

    def flush(self) -> None:
        """The link sends all the time, and a broker that is away must not hold up a checkpoint."""

    def wake(self) -> None:
        with suppress(BlockingIOError):
            self._bell_push.send(b"\0")

    def close(self) -> None:
        self.wakeup_socket.close()
        self._bell_push.close()
