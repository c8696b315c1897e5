"""Writing of files that are whole after a crash, old or new, and of files that only their owner may read."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Literal


@contextmanager
def atomic_write(path: Path, private: bool = False) -> Iterator[Path]:
    """Yield the path of a hidden file to write, which is then synced and renamed to `path`.

    The hidden file has the same suffix. With `private`, only its owner may read it.
    """
    unfinished = path.with_name(f".{path.name}")
    try:
        if private:
            unfinished.unlink(missing_ok=True)  # A file left by a crash would keep its permissions.
            open_private(unfinished, "wb").close()
        yield unfinished
        with unfinished.open("rb") as file:
            os.fsync(file.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def open_private(path: Path, mode: Literal["wb", "ab"]) -> IO[bytes]:
    """Open a file for writing. If that creates it, only its owner may read it, whatever the umask.

    It is for data that shows where people were.
    """
    return open(path, mode, opener=lambda name, flags: os.open(name, flags, 0o600))
