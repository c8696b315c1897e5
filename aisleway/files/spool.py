"""Lines that wait on disk for a server. A file goes only once the server has answered for all of it.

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

from aisleway.errors import InputError, NewerVersionError, os_cause
from aisleway.files.durable import open_private

log = logging.getLogger(__name__)

VERSION = 1

_NAME = re.compile(r"\d+-\d+-(?P<lines>\d+)\.v\d+\.\w+")
_VERSION_IN_NAME = re.compile(r"\.v(\d+)\.\w+$")
_GROWN_BYTES = 256 << 10
_MAX_REJECTED_BYTES = 8 << 20


class Segment(NamedTuple):
    path: Path
    size: int
    lines: int
    """0 for a file that grew by `append`."""


class Spool:
    """Thread-safe. When it is full, the oldest lines make room."""

    def __init__(self, folder: Path, max_bytes: int, what: str = "points for InfluxDB", suffix: str = "lp") -> None:
        self.size = self.dropped = 0
        self._folder, self._max_bytes, self._what, self._suffix = folder, max_bytes, what, suffix
        self._growing: Path | None = None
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
        except NewerVersionError:
            self._held.close()
            raise
        except OSError as error:
            raise InputError(f"cannot hold the {what}: {os_cause(error)}; see --data", folder) from None

    @property
    def rejected_path(self) -> Path:
        return self._slot / f"rejected.{self._suffix}"

    def put(self, lines: bytes, count: int) -> None:
        """As a file of their own, which is whole or absent."""
        with self._changing:
            path = self._new_path(count)
            unfinished = self._slot / "unfinished"
            with open_private(unfinished, "wb") as file:
                file.write(lines)
            unfinished.replace(path)
            self._unsynced.add(path)
            self._list(Segment(path, len(lines), count))

    def append(self, line: bytes) -> None:
        """To the newest file, which spares an SD card a block for each line. A power cut may leave half a line."""
        with self._changing:
            segment = self._segments.get(self._growing) if self._growing else None
            if segment is None or segment.size >= _GROWN_BYTES:
                segment = Segment(self._new_path(0), 0, 0)
            self._growing = None  # Nothing may follow a write that fails halfway.
            with open_private(segment.path, "ab") as file:
                file.write(line + b"\n")
            self._growing = segment.path
            self._unsynced.add(segment.path)
            self.size -= segment.size
            self._list(segment._replace(size=segment.size + len(line) + 1))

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
        """It grows no further."""
        with self._changing:
            segment = next(iter(self._segments.values()), None)
            if segment and segment.path == self._growing:
                self._growing = None
            return segment

    def remove(self, segment: Segment) -> None:
        with self._changing:
            if self._segments.pop(segment.path, None):
                self.size -= segment.size
                self._unsynced.discard(segment.path)
                segment.path.unlink(missing_ok=True)

    def quarantine(self, lines: list[bytes], cause: str) -> None:
        """Keep rejected lines for a person to look at, in this file and the one before it."""
        path = self.rejected_path
        with suppress(FileNotFoundError):
            if path.stat().st_size > _MAX_REJECTED_BYTES:
                path.replace(path.with_suffix(".old"))
        with open_private(path, "ab") as file:
            file.write(b"\n".join((f"# {cause}".encode(), *lines, b"")))

    def adopt_orphans(self) -> None:
        """Take over what processes that have ended left behind."""
        for slot in self._folder.iterdir():
            if (
                slot != self._slot
                and slot.is_dir()
                and any(slot.glob(f"*.v*.{self._suffix}"))
                and (lock := _lock(slot))
            ):
                with lock:
                    self._take_over(slot)

    def close(self) -> None:
        self._held.close()

    def _new_path(self, count: int) -> Path:
        return self._slot / f"{time.time_ns()}-{os.getpid()}-{count}.v{VERSION}.{self._suffix}"

    def _take_over(self, slot: Path) -> None:
        paths = sorted(slot.iterdir())
        for path in paths:  # Before anything is moved, or dropped to make room.
            if (found := _VERSION_IN_NAME.search(path.name)) and int(found[1]) > VERSION:
                raise NewerVersionError(f"is a spool of version {found[1]}; upgrade Aisleway to send it", path)
        for path in paths:
            if match := _NAME.fullmatch(path.name):
                with self._changing:
                    moved = path.replace(self._slot / path.name)
                    self._list(Segment(moved, moved.stat().st_size, int(match["lines"])))

    def _list(self, segment: Segment) -> None:
        self._segments[segment.path] = segment
        self.size += segment.size
        while self.size > self._max_bytes and (oldest := self.oldest()):
            if not self.dropped:
                log.warning("%s is full, so the oldest %s are being dropped", self._slot, self._what)
            with suppress(FileNotFoundError):
                self.dropped += oldest.lines or oldest.path.read_bytes().count(b"\n")
            self.remove(oldest)


def state_folder() -> Path:
    """The user's own, for a command that was given none."""
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "aisleway"


def _lock(slot: Path) -> IO[bytes] | None:
    """The system releases the lock when its holder dies, however that happens."""
    file = open_private(slot / "lock", "ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        return None
    return file
