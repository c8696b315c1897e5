"""The latest position of every device that is present: what the live page shows."""

import threading
from collections.abc import Iterable, Sequence

from aisleway.messages import Event, Output, Position


class Board:
    """Written by the pipelines' thread and read by the web server's. A device stays until its `gone` event."""

    def __init__(self, sites: Iterable[str]) -> None:
        self._lock = threading.Lock()
        self._positions: dict[str, dict[str, Position]] = {site: {} for site in sites}
        self._versions = dict.fromkeys(self._positions, 0)

    def add(self, site: str, outputs: Sequence[Output]) -> None:
        with self._lock:
            positions = self._positions[site]
            for output in outputs:
                if isinstance(output, Position):
                    positions[output.device] = output
                elif isinstance(output, Event) and output.kind == "gone" and output.device:
                    positions.pop(output.device, None)
            self._versions[site] += 1

    def flush(self) -> None:
        """The board stores nothing."""

    def version(self, site: str) -> int:
        """It changes whenever the site's positions may have."""
        return self._versions[site]

    def position(self, site: str, device: str) -> Position | None:
        return self._positions[site].get(device)

    def positions(self, site: str) -> list[Position]:
        with self._lock:
            return list(self._positions[site].values())
