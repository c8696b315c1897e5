"""The latest position of every device that is present, and the latest counts: what the staff page shows."""

import threading
from collections import deque
from collections.abc import Iterable, Sequence

from aisleway.analytics_messages import FleetState, Occupancy
from aisleway.messages import Event, Output, Position

_QUEUE_EVERY_S, _QUEUE_SAMPLES = 15, 120


class LiveState:
    """Written by the pipelines' thread and read by the web server's. A device stays until its `gone` event."""

    def __init__(self, sites: Iterable[str]) -> None:
        self._lock = threading.Lock()
        self._positions: dict[str, dict[str, Position]] = {site: {} for site in sites}
        self._versions = dict.fromkeys(self._positions, 0)
        self._queues = {site: deque[tuple[float, dict[str, int]]](maxlen=_QUEUE_SAMPLES) for site in self._positions}
        self.occupancies: dict[str, Occupancy] = {}
        self.fleets: dict[str, FleetState] = {}

    def add(self, site: str, outputs: Sequence[Output]) -> None:
        with self._lock:
            positions = self._positions[site]
            for output in outputs:
                if isinstance(output, Position):
                    positions[output.device] = output
                elif isinstance(output, Event) and output.kind == "gone" and output.device:
                    positions.pop(output.device, None)
                elif isinstance(output, FleetState):
                    self.fleets[site] = output
                elif isinstance(output, Occupancy):
                    self.occupancies[site] = output
                    if output.t % _QUEUE_EVERY_S == 0:
                        self._queues[site].append((output.t, {name: q.length for name, q in output.queues.items()}))
            self._versions[site] += 1

    def flush(self) -> None:
        """The board stores nothing."""

    def version(self, site: str) -> int:
        """It changes whenever the site's positions may have."""
        return self._versions[site]

    def position(self, site: str, device: str) -> Position | None:
        return self._positions[site].get(device)

    def queue_lengths(self, site: str) -> list[tuple[float, dict[str, int]]]:
        """By till, over the last half hour in which anyone was there."""
        with self._lock:
            return list(self._queues[site])

    def positions(self, site: str) -> list[Position]:
        with self._lock:
            return list(self._positions[site].values())
