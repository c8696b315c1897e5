"""The InfluxDB sink. Points are spooled on disk and sent by a thread, so no caller waits for the network."""

import logging
import math
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from aisleway.analytics_messages import Totals
from aisleway.files.spool import Segment, Spool, state_folder
from aisleway.ids import id_hash
from aisleway.messages import Output
from streams.monitoring.metrics import Metrics
from streams.monitoring.watched_thread import WatchedThread
from streams.sinks.influx_address import InfluxAddress
from streams.sinks.influx_api import InfluxApi, InfluxRequestError, RejectedPointsError
from streams.sinks.influx_erasure import keep_expiring
from streams.sinks.line_protocol import health_line, output_lines, totals_lines

log = logging.getLogger(__name__)

HEALTH_EVERY_S = 5

_BATCH_POINTS = 5000
"""The number of points in one write request, as InfluxDB's manual recommends."""
_SEND_EVERY_S = 1.0
_RETRY_S = 2.0
_ADOPT_EVERY_S = 5.0
_SHUTDOWN_S = 5.0
_WARNING_EVERY_S = 60.0
_MAX_DAYS = 36_500
"""The longest retention period that is asked for. InfluxDB 1 holds a period as nanoseconds in 64 bits."""
_MAX_SPLITS = 200
"""How many times a rejected batch may be halved, which is enough to isolate some twenty bad points. A batch with more
is quarantined in larger pieces, so that it does not hold up the rest."""


class InfluxWriter:
    """Writes points to one database through a spool, retrying while InfluxDB is away."""

    def __init__(self, address: InfluxAddress, data: Path | None) -> None:
        """Open the database's spool under the folder `data`, or under the user's state folder if that is None."""
        self.written = self.rejected = self._unstored = 0
        self.is_up = False
        self._address = address
        self._api = InfluxApi(address)
        # Each database has its own folder, so that spooled points are never sent to a different one.
        folder = (data or state_folder()) / "influx" / f"{address.database}-{id_hash(str(address)):016x}"
        self.spool = Spool(folder, address.spool_mb << 20)
        self._lines: list[str] = []
        self._lock = threading.RLock()
        self._wake, self._closing = threading.Event(), threading.Event()
        self._last_error: str | None = None
        self._quiet_until = 0.0

    @property
    def dropped(self) -> int:
        """The number of points that were lost because the spool was full or could not be written."""
        return self.spool.dropped + self._unstored

    def flush(self) -> None:
        """Make every point added so far durable: on return it is in InfluxDB or synced to disk."""
        self._spill()
        self.spool.sync()
        self._wake.set()

    @contextmanager
    def running(self) -> Iterator[WatchedThread]:
        """Run the sending thread. On exit it gets a few seconds to finish, and what is left stays on disk."""
        thread = WatchedThread("influx", self._run)
        thread.start()
        try:
            yield thread
        finally:
            self._closing.set()
            try:
                self.flush()
            except OSError as error:
                log.warning("the last points for InfluxDB could not be stored: %s", error)
            thread.join(_SHUTDOWN_S)
            if self.spool.size:
                log.warning("points for InfluxDB wait in %s for the next start", self.spool.rejected_path.parent)
            if not thread.is_alive():
                self.spool.close()
                self._api.close()

    def add_lines(self, lines: list[str]) -> None:
        """Queue points in line protocol. Once they fill a batch, they are moved to the spool."""
        with self._lock:
            self._lines += lines
            if len(self._lines) < _BATCH_POINTS:
                return
            try:
                self._spill()
            except OSError as error:
                self._warn(f"points for InfluxDB are dropped, because they cannot be stored: {error}")
                self._unstored += len(self._lines)
                self._lines = []
        self._wake.set()

    def _spill(self) -> None:
        """Move the points in memory to the spool."""
        with self._lock:
            while batch := self._lines[:_BATCH_POINTS]:
                self.spool.put("\n".join(batch).encode(errors="replace"), len(batch))
                del self._lines[:_BATCH_POINTS]

    def _run(self) -> None:
        adopt_at = 0.0
        while True:
            self._wake.wait(_SEND_EVERY_S)
            self._wake.clear()
            closing = self._closing.is_set()
            try:
                self._send_spool()
                self._spill()
                if time.monotonic() > adopt_at:
                    adopt_at = time.monotonic() + _ADOPT_EVERY_S
                    self.spool.adopt_orphans()
                self._send_spool()
            except InfluxRequestError as error:
                if str(error) != self._last_error:
                    log.warning("cannot write to InfluxDB at %s, so points wait on disk: %s", self._address, error)
                self.is_up, self._last_error = False, str(error)
                self._closing.wait(_RETRY_S)
            except OSError as error:
                self._warn(f"the spool for InfluxDB cannot be used: {error}")
            if closing:
                return

    def _send_spool(self) -> None:
        while segment := self.spool.oldest():
            self._send(segment)
            self.spool.remove(segment)
            if self._last_error:
                log.info("InfluxDB at %s is back", self._address)
            self.is_up, self._last_error = True, None

    def _send(self, segment: Segment) -> None:
        """Write one spool segment, halving any rejected batch until its bad points are isolated.

        Writing the good points again does no harm, since they overwrite themselves.
        """
        try:
            pieces = [segment.path.read_bytes().splitlines()]
        except FileNotFoundError:
            return  # The spool was full, and has just dropped this segment.
        splits = 0
        while pieces:
            lines = pieces.pop(0)
            try:
                if lines:
                    self._api.write(b"\n".join(lines))
                self.written += len(lines)
            except RejectedPointsError as error:
                if len(lines) > 1 and splits < _MAX_SPLITS:
                    splits += 1
                    pieces += (lines[: len(lines) // 2], lines[len(lines) // 2 :])
                else:
                    self._quarantine(lines, str(error))

    def _quarantine(self, lines: list[bytes], cause: str) -> None:
        self._warn(f"InfluxDB rejects points, which are set aside in {self.spool.rejected_path}: {cause}")
        try:
            self.spool.quarantine(lines, cause)
            self.rejected += len(lines)
        except OSError:
            self._unstored += len(lines)

    def _warn(self, text: str) -> None:
        """Log a warning, unless one was logged within the last minute."""
        if time.monotonic() > self._quiet_until:
            self._quiet_until = time.monotonic() + _WARNING_EVERY_S
            log.warning(text)


class InfluxSink(InfluxWriter):
    """The `Sink` that writes every site's outputs to InfluxDB, and deletes them when a site's retention ends.

    Totals go to their own database through their own spool, so a failure of one database does not hold up the other.
    """

    def __init__(self, address: InfluxAddress, data: Path | None, keep_days: Mapping[str, float] | None = None) -> None:
        """Create the sink. `keep_days` is each site's retention; a new database gets the longest of them."""
        if keep_days:
            address = replace(address, retention_days=math.ceil(min(max(keep_days.values()), _MAX_DAYS)))
        super().__init__(address, data)
        expire = partial(keep_expiring, address, keep_days or {}, self._closing)
        self._expiry = WatchedThread("influx expiry", expire)
        self.totals = InfluxWriter(address.for_totals, data)
        self._totals_thread: WatchedThread | None = None

    def add(self, site: str, outputs: Sequence[Output]) -> None:
        self.add_lines(output_lines(site, outputs))
        for totals in [output for output in outputs if isinstance(output, Totals)]:
            self.totals.add_lines(list(totals_lines(site, totals)))
        if self._totals_thread:
            self._totals_thread.check()
        self._expiry.check()

    def add_health(self, site: str, t: float, devices: int, tally: Mapping[str, int], lag_s: float = 0.0) -> None:
        """Queue a point with a site's number of devices, its tally and its lag."""
        self.add_lines([health_line(site, t, devices, tally, lag_s)])

    def flush(self) -> None:
        super().flush()
        self.totals.flush()

    def register_metrics(self, metrics: Metrics) -> None:
        both = (self, self.totals)
        metrics.watch("influx_up", lambda: self.is_up and self.totals._last_error is None)
        metrics.watch("influx_spool_bytes", lambda: sum(writer.spool.size for writer in both))
        metrics.watch(
            "influx_points_total",
            lambda: {
                (outcome,): sum(getattr(w, outcome) for w in both) for outcome in ("written", "rejected", "dropped")
            },
        )

    @contextmanager
    def running(self) -> Iterator[WatchedThread]:
        with self.totals.running() as self._totals_thread, super().running() as thread:
            self._expiry.start()
            yield thread
