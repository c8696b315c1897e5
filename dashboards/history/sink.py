"""The sink that fills each site's history, from a thread of its own."""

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

_DAY_S = 86_400
_IN_MEMORY_S = (3600, 7 * _DAY_S)
"""With no folder: how long devices are kept, and how long totals."""
_WRITE_AT_S = 0.1
"""Into each second. Positions are made and sent in its last part, and writing then would hold them up."""
_EXPIRE_EVERY_S = 600.0
_WARNING_EVERY_S = 60.0
_MAX_WAITING = 200_000


class HistorySink:
    def __init__(
        self, sites: Iterable[str], folder: Path | None = None, keep_days: Mapping[str, float] | None = None
    ) -> None:
        """`keep_days` is by site."""
        self.is_persistent = folder is not None
        self.databases = {site: HistoryDatabase(folder and history_path(folder, site)) for site in sites}
        self._keep_days, self._longest_s = keep_days or {}, (math.inf, math.inf) if folder else _IN_MEMORY_S
        self._waiting: dict[str, deque[Output]] = {site: deque(maxlen=_MAX_WAITING) for site in self.databases}
        self._adding, self._writing = threading.Lock(), threading.Lock()
        self._quiet_until = 0.0

    def add(self, site: str, outputs: Sequence[Output]) -> None:
        kept = list(filter(_is_kept, outputs))
        with self._adding:
            self._waiting[site].extend(kept)

    def flush(self) -> None:
        """What cannot be written waits for the next try. When too much waits, the oldest is dropped."""
        with self._writing:
            for site, waiting in self._waiting.items():
                with self._adding:
                    taken = list(waiting)
                    waiting.clear()
                try:
                    if taken:
                        self.databases[site].write(
                            [output for output in taken if isinstance(output, Position)],
                            [output for output in taken if isinstance(output, Event)],
                            [output for output in taken if isinstance(output, Totals)],
                        )
                except OSError:
                    with self._adding:
                        self._waiting[site] = deque([*taken, *waiting], maxlen=_MAX_WAITING)
                    raise

    def expire(self, now: float) -> None:
        for site, database in self.databases.items():
            keep_s = min(self._keep_days.get(site, Privacy.keep_positions_days) * _DAY_S, self._longest_s[0])
            database.expire(now - keep_s, max(now - self._longest_s[1], 0.0))

    def run(self, stop: threading.Event) -> None:
        """Until `stop`, and once more."""
        expire_at, is_last = 0.0, False
        while not is_last:
            is_last = stop.wait(1 - (time.time() - _WRITE_AT_S) % 1)
            try:
                # First, so that a full disk can be relieved.
                if time.monotonic() > expire_at:
                    expire_at = time.monotonic() + _EXPIRE_EVERY_S
                    self.expire(time.time())
                self.flush()
            except OSError as error:
                if time.monotonic() > self._quiet_until:
                    self._quiet_until = time.monotonic() + _WARNING_EVERY_S
                    log.warning("%s; the latest %s outputs wait in memory", error, f"{_MAX_WAITING:,}")

    def close(self) -> None:
        for database in self.databases.values():
            database.close()


def history_path(folder: Path, site: str) -> Path:
    return folder / f"{quote(site, safe='')}.sqlite"


def _is_kept(output: Output) -> bool:
    if isinstance(output, Position):
        return output.t % TRAIL_EVERY_S == 0
    if isinstance(output, Event):
        return output.kind == "exit" or output.detail is not None
    return isinstance(output, Totals)
