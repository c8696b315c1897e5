"""Points that wait on disk. A file is whole or absent, and goes only once InfluxDB has answered for all of it.

Processes can share a folder: each locks a numbered slot in it, and takes over the files of any slot that nobody holds.
"""

import fcntl
import itertools
import logging
import os
import re
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple

from aisleway.errors import InputError

log = logging.getLogger(__name__)

VERSION = 1

_NAME = re.compile(r"\d+-\d+-(?P<points>\d+)\.v(?P<version>\d+)\.lp")
_MAX_REJECTED_BYTES = 8 << 20


class Segment(NamedTuple):
    path: Path
    size: int
    points: int


class Spool:
    """Thread-safe. When it is full, the oldest points make room."""

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self.size = self.dropped = 0
        self._folder, self._max_bytes = folder, max_bytes
        self._segments: dict[Path, Segment] = {}
        self._unsynced: set[Path] = set()
        self._changing = threading.RLock()
        try:
            for number in itertools.count():
                self._slot = folder / str(number)
                self._slot.mkdir(parents=True, exist_ok=True, mode=0o700)
                if lock := _lock(self._slot):
                    self._held = lock
                    break
            self._take_over(self._slot)
        except OSError as error:
            cause = (error.strerror or str(error)).lower()
            raise InputError(f"cannot hold the points that wait for InfluxDB: {cause}; see --data", folder) from None

    @property
    def rejected_path(self) -> Path:
        return self._slot / "rejected.lp"

    def put(self, lines: bytes, points: int) -> None:
        with self._changing:
            path = self._slot / f"{time.time_ns()}-{os.getpid()}-{points}.v{VERSION}.lp"
            unfinished = self._slot / "unfinished"
            unfinished.write_bytes(lines)
            unfinished.replace(path)
            self._unsynced.add(path)
            self._list(Segment(path, len(lines), points))

    def sync(self) -> None:
        """Make what has been put outlast a power cut."""
        with self._changing:
            for path in (*self._unsynced, self._slot):
                descriptor = os.open(path, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)
            self._unsynced.clear()

    def oldest(self) -> Segment | None:
        with self._changing:
            return next(iter(self._segments.values()), None)

    def remove(self, segment: Segment) -> None:
        with self._changing:
            if self._segments.pop(segment.path, None):
                self.size -= segment.size
                self._unsynced.discard(segment.path)
                segment.path.unlink(missing_ok=True)

    def set_aside(self, lines: list[bytes], cause: str) -> None:
        """Keep rejected points for a person to look at, in this file and the one before it."""
        path = self.rejected_path
        with suppress(FileNotFoundError):
            if path.stat().st_size > _MAX_REJECTED_BYTES:
                path.replace(path.with_suffix(".old"))
        with path.open("ab") as file:
            file.write(b"\n".join((f"# {cause}".encode(), *lines, b"")))

    def adopt_orphans(self) -> None:
        """Take over what processes that have ended left behind."""
        for slot in self._folder.iterdir():
            if slot != self._slot and slot.is_dir() and any(slot.glob("*.v*.lp")) and (lock := _lock(slot)):
                with lock:
                    self._take_over(slot)

    def close(self) -> None:
        self._held.close()

    def _take_over(self, slot: Path) -> None:
        for path in sorted(slot.iterdir()):
            if match := _NAME.fullmatch(path.name):
                if int(match["version"]) > VERSION:
                    raise InputError(f"is a spool of version {match['version']}; upgrade Aisleway to send it", path)
                with self._changing:
                    moved = path.replace(self._slot / path.name)
                    self._list(Segment(moved, moved.stat().st_size, int(match["points"])))

    def _list(self, segment: Segment) -> None:
        self._segments[segment.path] = segment
        self.size += segment.size
        while self.size > self._max_bytes and (oldest := self.oldest()):
            if not self.dropped:
                log.warning("%s is full, so the oldest points for InfluxDB are being dropped", self._slot)
            self.dropped += oldest.points
            self.remove(oldest)


def _lock(slot: Path) -> IO[bytes] | None:
    """The system releases the lock when its holder dies, however that happens."""
    file = (slot / "lock").open("ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        return None
    return file
