"""The in-memory state that the pages show: the latest position of every device present, and the latest counts."""

import threading
from collections import deque
from collections.abc import Iterable, Sequence

from aisleway.analytics_messages import FleetState, LearningStatus, Occupancy
from aisleway.messages import Event, Output, Position

_QUEUE_EVERY_S = 15
_QUEUE_SAMPLES = 120
"""The number of samples of queue lengths that are kept for each site, which makes half an hour."""


class LiveState:
    """A sink that holds each site's latest positions, occupancy, fleet state and learning status, and recent queues.

    The pipelines' thread writes it, and the web server's thread reads it. A device stays until its `gone` event.
    """

    def __init__(self, sites: Iterable[str]) -> None:
        self._lock = threading.Lock()
        self._positions: dict[str, dict[str, Position]] = {site: {} for site in sites}
        self._versions = dict.fromkeys(self._positions, 0)
        self._queues = {site: deque[tuple[float, dict[str, int]]](maxlen=_QUEUE_SAMPLES) for site in self._positions}
        self.occupancies: dict[str, Occupancy] = {}
        self.fleets: dict[str, FleetState] = {}
        self.learning: dict[str, LearningStatus] = {}

    def add(self, site: str, outputs: Sequence[Output]) -> None:
        """Update a site's state from a pipeline's outputs."""
        with self._lock:
            positions = self._positions[site]
            for output in outputs:
                if isinstance(output, Position):
                    positions[output.device] = output
                elif isinstance(output, Event) and output.kind == "gone" and output.device:
                    positions.pop(output.device, None)
                elif isinstance(output, FleetState):
                    self.fleets[site] = output
                elif isinstance(output, LearningStatus):
                    self.learning[site] = output
                elif isinstance(output, Occupancy):
                    self.occupancies[site] = output
                    if output.t % _QUEUE_EVERY_S == 0:
                        self._queues[site].append((output.t, {name: q.length for name, q in output.queues.items()}))
            self._versions[site] += 1

    def flush(self) -> None:
        """Do nothing, since the live state is never stored."""

    def version(self, site: str) -> int:
        """Return a counter that changes whenever the site's state may have changed."""
        return self._versions[site]

    def position(self, site: str, device: str) -> Position | None:
        return self._positions[site].get(device)

    def queue_lengths(self, site: str) -> list[tuple[float, dict[str, int]]]:
        """Return samples of (time, queue length by till) from the last half hour in which the site was occupied."""
        with self._lock:
            return list(self._queues[site])

    def positions(self, site: str) -> list[Position]:
        with self._lock:
            return list(self._positions[site].values())
