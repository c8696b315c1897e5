"""The sink that writes each site's outputs to its history, from a thread of its own."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

from aisleway.analytics_messages import Totals
from aisleway.messages import Event, Output, Position
from aisleway.site.records import Privacy
from dashboards.history.database import HistoryDatabase

log = logging.getLogger(__name__)

TRAIL_EVERY_S = 5
"""The interval between the positions of a device that the history keeps."""

_DAY_S = 86_400
_IN_MEMORY_RETENTION_S = (3600, 7 * _DAY_S)
"""The longest that a history in memory keeps data about devices, and how long it keeps totals."""
_WRITE_AT_S = 0.1
"""The offset into each second at which the history is written.

Positions are computed and sent late in each second, and writing then would delay them.
"""
_EXPIRE_EVERY_S = 600.0
_WARNING_EVERY_S = 60.0
_MAX_WAITING = 200_000
"""The most outputs of one site that may wait to be written. Beyond that, the oldest are dropped."""


class HistorySink:
    """A sink that buffers outputs and writes them to one `HistoryDatabase` for each site. It is thread-safe."""

    def __init__(
        self, sites: Iterable[str], folder: Path | None = None, keep_days: Mapping[str, float] | None = None
    ) -> None:
        """Open the history of each site in `folder`, or in memory if there is no folder.

        `keep_days` maps a site's id to the number of days for which data about its devices is kept.
        """
        self.is_persistent = folder is not None
        self.databases = {site: HistoryDatabase(folder and history_path(folder, site)) for site in sites}
        self._keep_days = keep_days or {}
        self._max_retention_s = (math.inf, math.inf) if folder else _IN_MEMORY_RETENTION_S
        self._waiting: dict[str, deque[Output]] = {site: deque(maxlen=_MAX_WAITING) for site in self.databases}
        self._adding, self._writing = threading.Lock(), threading.Lock()
        self._next_warning_at = 0.0

    def add(self, site: str, outputs: Sequence[Output]) -> None:
        """Buffer the outputs that the history keeps, without touching the database."""
        kept = list(filter(_is_kept, outputs))
        with self._adding:
            self._waiting[site].extend(kept)

    def flush(self) -> None:
        """Write the buffered outputs. Raises OSError, and then keeps them for the next try.

        If the buffer overflows meanwhile, the oldest outputs are dropped.
        """
        with self._writing:
            for site, waiting in self._waiting.items():
                with self._adding:
                    outputs = list(waiting)
                    waiting.clear()
                try:
                    if outputs:
                        self.databases[site].write(
                            [output for output in outputs if isinstance(output, Position)],
                            [output for output in outputs if isinstance(output, Event)],
                            [output for output in outputs if isinstance(output, Totals)],
                        )
                except OSError:
                    with self._adding:
                        self._waiting[site] = deque([*outputs, *waiting], maxlen=_MAX_WAITING)
                    raise

    def expire(self, now: float) -> None:
        """Delete from every history the data that has outlived its retention period at the time `now`."""
        for site, database in self.databases.items():
            keep_s = min(self._keep_days.get(site, Privacy.keep_positions_days) * _DAY_S, self._max_retention_s[0])
            database.expire(now - keep_s, max(now - self._max_retention_s[1], 0.0))

    def run(self, stop: threading.Event) -> None:
        """Flush every second and expire old data every ten minutes until `stop` is set, then flush once more."""
        expire_at, is_last = 0.0, False
        while not is_last:
            is_last = stop.wait(1 - (time.time() - _WRITE_AT_S) % 1)
            try:
                # Expire before writing, since that may free space on a full disk.
                if time.monotonic() > expire_at:
                    expire_at = time.monotonic() + _EXPIRE_EVERY_S
                    self.expire(time.time())
                self.flush()
            except OSError as error:
                if time.monotonic() > self._next_warning_at:
                    self._next_warning_at = time.monotonic() + _WARNING_EVERY_S
                    log.warning("%s; the latest %s outputs wait in memory", error, f"{_MAX_WAITING:,}")

    def close(self) -> None:
        for database in self.databases.values():
            database.close()


def history_path(folder: Path, site: str) -> Path:
    """Return the path of a site's history file. The id is percent-encoded, so that any id gives a safe file name."""
    return folder / f"{quote(site, safe='')}.sqlite"


def _is_kept(output: Output) -> bool:
    """Return whether the history keeps an output.

    It keeps all totals, a position every `TRAIL_EVERY_S`, `exit` events, and events that have a `detail`.
    """
    if isinstance(output, Position):
        return output.t % TRAIL_EVERY_S == 0
    if isinstance(output, Event):
        return output.kind == "exit" or output.detail is not None
    return isinstance(output, Totals)
