"""A queue on disk for lines that wait to be sent to a server.

A file is deleted once the server has answered for all of it. Processes can share a folder: each locks a numbered
subfolder, and takes over the files of any that is not locked.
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
_MAX_APPENDED_BYTES = 256 << 10
_MAX_REJECTED_BYTES = 8 << 20


class Segment(NamedTuple):
    """One file of a spool, with its size in bytes."""

    path: Path
    size: int
    lines: int
    """The number of lines in the file, or 0 if it was written by `append`, which does not count them."""


class Spool:
    """A bounded first-in, first-out queue of lines on disk. When it is full, the oldest file is dropped. Thread-safe.

    `size` is the bytes that it holds, and `dropped` the lines that it has dropped. `what` names its content in
    messages.
    """

    def __init__(self, folder: Path, max_bytes: int, what: str = "points for InfluxDB", suffix: str = "lp") -> None:
        self.size = self.dropped = 0
        self._folder, self._max_bytes, self._what, self._suffix = folder, max_bytes, what, suffix
        self._growing: Path | None = None
        self._segments: dict[Path, Segment] = {}
        self._unsynced: set[Path] = set()
        self._mutex = threading.RLock()
        try:
            for number in itertools.count():
                self._subfolder = folder / str(number)
                self._subfolder.mkdir(parents=True, exist_ok=True, mode=0o700)
                if lock := _lock(self._subfolder):
                    self._lock_file = lock
                    break
            self._take_over(self._subfolder)
        except NewerVersionError:
            self._lock_file.close()
            raise
        except OSError as error:
            raise InputError(f"cannot hold the {what}: {os_cause(error)}; see --data", folder) from None

    @property
    def rejected_path(self) -> Path:
        """The file that `quarantine` writes to."""
        return self._subfolder / f"rejected.{self._suffix}"

    def put(self, lines: bytes, count: int) -> None:
        """Store `count` lines as a new file, which appears whole or not at all."""
        with self._mutex:
            path = self._new_path(count)
            unfinished = self._subfolder / "unfinished"
            with open_private(unfinished, "wb") as file:
                file.write(lines)
            unfinished.replace(path)
            self._unsynced.add(path)
            self._register(Segment(path, len(lines), count))

    def append(self, line: bytes) -> None:
        """Add a line to the newest file, which spares an SD card a block for each line.

        A power cut may leave half a line.
        """
        with self._mutex:
            segment = self._segments.get(self._growing) if self._growing else None
            if segment is None or segment.size >= _MAX_APPENDED_BYTES:
                segment = Segment(self._new_path(0), 0, 0)
            self._growing = None  # Nothing may follow a write that fails halfway.
            with open_private(segment.path, "ab") as file:
                file.write(line + b"\n")
            self._growing = segment.path
            self._unsynced.add(segment.path)
            self.size -= segment.size
            self._register(segment._replace(size=segment.size + len(line) + 1))

    def sync(self) -> None:
        """Flush what has been stored to the disk, so that it survives a power cut."""
        with self._mutex:
            for path in (*self._unsynced, self._subfolder):
                descriptor = os.open(path, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)
            self._unsynced.clear()

    def oldest(self) -> Segment | None:
        """Return the oldest file, or None if the spool is empty. Nothing more is appended to that file."""
        with self._mutex:
            segment = next(iter(self._segments.values()), None)
            if segment and segment.path == self._growing:
                self._growing = None
            return segment

    def remove(self, segment: Segment) -> None:
        """Delete a file from the spool, if it is still there."""
        with self._mutex:
            if self._segments.pop(segment.path, None):
                self.size -= segment.size
                self._unsynced.discard(segment.path)
                segment.path.unlink(missing_ok=True)

    def quarantine(self, lines: list[bytes], cause: str) -> None:
        """Save lines that the server rejected, for a person to look at.

        A full file is rotated, and one old file is kept.
        """
        path = self.rejected_path
        with suppress(FileNotFoundError):
            if path.stat().st_size > _MAX_REJECTED_BYTES:
                path.replace(path.with_suffix(".old"))
        with open_private(path, "ab") as file:
            file.write(b"\n".join((f"# {cause}".encode(), *lines, b"")))

    def adopt_orphans(self) -> None:
        """Take over the files that ended processes left in their subfolders."""
        for subfolder in self._folder.iterdir():
            if (
                subfolder != self._subfolder
                and subfolder.is_dir()
                and any(subfolder.glob(f"*.v*.{self._suffix}"))
                and (lock := _lock(subfolder))
            ):
                with lock:
                    self._take_over(subfolder)

    def close(self) -> None:
        """Release the subfolder's lock. Its files stay, for the next process to take over."""
        self._lock_file.close()

    def _new_path(self, count: int) -> Path:
        return self._subfolder / f"{time.time_ns()}-{os.getpid()}-{count}.v{VERSION}.{self._suffix}"

    def _take_over(self, subfolder: Path) -> None:
        paths = sorted(subfolder.iterdir())
        for path in paths:  # Versions are checked before anything is moved, or dropped to make room.
            if (found := _VERSION_IN_NAME.search(path.name)) and int(found[1]) > VERSION:
                raise NewerVersionError(f"is a spool of version {found[1]}; upgrade Aisleway to send it", path)
        for path in paths:
            if match := _NAME.fullmatch(path.name):
                with self._mutex:
                    moved = path.replace(self._subfolder / path.name)
                    self._register(Segment(moved, moved.stat().st_size, int(match["lines"])))

    def _register(self, segment: Segment) -> None:
        """Add or update a file in the queue, and drop the oldest files while the spool is over its size."""
        self._segments[segment.path] = segment
        self.size += segment.size
        while self.size > self._max_bytes and (oldest := self.oldest()):
            if not self.dropped:
                log.warning("%s is full, so the oldest %s are being dropped", self._subfolder, self._what)
            with suppress(FileNotFoundError):
                self.dropped += oldest.lines or oldest.path.read_bytes().count(b"\n")
            self.remove(oldest)


def state_folder() -> Path:
    """Return the user's folder for Aisleway's state, for a command that was given no data folder."""
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "aisleway"


def _lock(subfolder: Path) -> IO[bytes] | None:
    """Lock a subfolder, and return the open lock file, or None if it is locked already.

    The system releases the lock when its holder dies, however that happens.
    """
    file = open_private(subfolder / "lock", "ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        return None
    return file
