"""The InfluxDB sink. Points go from memory to the spool, and one thread sends the spool, so no caller ever waits."""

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
from streams.sinks.influx_api import InfluxApi, RefusedError, RejectedError
from streams.sinks.influx_erasure import keep_expiring
from streams.sinks.line_protocol import health_line, output_lines, totals_lines

log = logging.getLogger(__name__)

HEALTH_EVERY_S = 5

_BATCH_POINTS = 5000
"""The size that InfluxDB's manual recommends."""
_SEND_EVERY_S = 1.0
_RETRY_S = 2.0
_ADOPT_EVERY_S = 5.0
_FAREWELL_S = 5.0
_WARNING_EVERY_S = 60.0
_MAX_DAYS = 36_500
"""InfluxDB 1 counts a period in nanoseconds, in 64 bits."""
_MAX_SPLITS = 200
"""Finds some twenty bad points in a batch. A batch with more is set aside in larger pieces, so it holds nothing up."""


class InfluxWriter:
    """Writes to one database."""

    def __init__(self, address: InfluxAddress, data: Path | None) -> None:
        """`data` is the folder for the spool; None is the user's own folder for state."""
        self.written = self.rejected = self._unstored = 0
        self.is_up = False
        self._address = address
        self._api = InfluxApi(address)
        # A folder for each database, so that points never go to another than they were meant for.
        folder = (data or state_folder()) / "influx" / f"{address.database}-{id_hash(str(address)):016x}"
        self.spool = Spool(folder, address.spool_mb << 20)
        self._lines: list[str] = []
        self._adding = threading.RLock()
        self._wake, self._closing = threading.Event(), threading.Event()
        self._trouble: str | None = None
        self._quiet_until = 0.0

    @property
    def dropped(self) -> int:
        return self.spool.dropped + self._unstored

    def flush(self) -> None:
        """Once this returns, all that was added is in InfluxDB or safe on disk."""
        self._spill()
        self.spool.sync()
        self._wake.set()

    @contextmanager
    def running(self) -> Iterator[WatchedThread]:
        """Sends in the background. Leaving gives InfluxDB a few seconds for the rest, which otherwise stays on disk."""
        sender = WatchedThread("influx", self._run)
        sender.start()
        try:
            yield sender
        finally:
            self._closing.set()
            try:
                self.flush()
            except OSError as error:
                log.warning("the last points for InfluxDB could not be stored: %s", error)
            sender.join(_FAREWELL_S)
            if self.spool.size:
                log.warning("points for InfluxDB wait in %s for the next start", self.spool.rejected_path.parent)
            if not sender.is_alive():
                self.spool.close()
                self._api.close()

    def add_lines(self, lines: list[str]) -> None:
        with self._adding:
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
        with self._adding:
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
            except RefusedError as error:
                if str(error) != self._trouble:
                    log.warning("cannot write to InfluxDB at %s, so points wait on disk: %s", self._address, error)
                self.is_up, self._trouble = False, str(error)
                self._closing.wait(_RETRY_S)
            except OSError as error:
                self._warn(f"the spool for InfluxDB cannot be used: {error}")
            if closing:
                return

    def _send_spool(self) -> None:
        while segment := self.spool.oldest():
            self._send(segment)
            self.spool.remove(segment)
            if self._trouble:
                log.info("InfluxDB at %s is back", self._address)
            self.is_up, self._trouble = True, None

    def _send(self, segment: Segment) -> None:
        """Halve what is rejected until the bad points stand alone. Writing the good ones again does no harm."""
        try:
            pieces = [segment.path.read_bytes().splitlines()]
        except FileNotFoundError:
            return  # It has just made room.
        splits = 0
        while pieces:
            lines = pieces.pop(0)
            try:
                if lines:
                    self._api.write(b"\n".join(lines))
                self.written += len(lines)
            except RejectedError as error:
                if len(lines) > 1 and splits < _MAX_SPLITS:
                    splits += 1
                    pieces += (lines[: len(lines) // 2], lines[len(lines) // 2 :])
                else:
                    self._reject(lines, str(error))

    def _reject(self, lines: list[bytes], cause: str) -> None:
        self._warn(f"InfluxDB rejects points, which are set aside in {self.spool.rejected_path}: {cause}")
        try:
            self.spool.quarantine(lines, cause)
            self.rejected += len(lines)
        except OSError:
            self._unstored += len(lines)

    def _warn(self, text: str) -> None:
        if time.monotonic() > self._quiet_until:
            self._quiet_until = time.monotonic() + _WARNING_EVERY_S
            log.warning(text)


class InfluxSink(InfluxWriter):
    """Totals go to a database of their own, through a spool of their own, so trouble with one holds up no other."""

    def __init__(self, address: InfluxAddress, data: Path | None, keep_days: Mapping[str, float] | None = None) -> None:
        """`keep_days` is by site. A new database keeps points for the longest of them."""
        if keep_days:
            address = replace(address, retention_days=math.ceil(min(max(keep_days.values()), _MAX_DAYS)))
        super().__init__(address, data)
        expire = partial(keep_expiring, address, keep_days or {}, self._closing)
        self._expiry = WatchedThread("influx expiry", expire)
        self.totals = InfluxWriter(address.for_totals, data)
        self._totals_sender: WatchedThread | None = None

    def add(self, site: str, outputs: Sequence[Output]) -> None:
        self.add_lines(output_lines(site, outputs))
        for totals in [output for output in outputs if isinstance(output, Totals)]:
            self.totals.add_lines(list(totals_lines(site, totals)))
        if self._totals_sender:
            self._totals_sender.check()
        self._expiry.check()

    def add_health(self, site: str, t: float, devices: int, tally: Mapping[str, int], lag_s: float = 0.0) -> None:
        self.add_lines([health_line(site, t, devices, tally, lag_s)])

    def flush(self) -> None:
        super().flush()
        self.totals.flush()

    def register_metrics(self, metrics: Metrics) -> None:
        both = (self, self.totals)
        metrics.watch("influx_up", lambda: self.is_up and self.totals._trouble is None)
        metrics.watch("influx_spool_bytes", lambda: sum(writer.spool.size for writer in both))
        metrics.watch(
            "influx_points_total",
            lambda: {(fate,): sum(getattr(w, fate) for w in both) for fate in ("written", "rejected", "dropped")},
        )

    @contextmanager
    def running(self) -> Iterator[WatchedThread]:
        with self.totals.running() as self._totals_sender, super().running() as sender:
            self._expiry.start()
            yield sender
