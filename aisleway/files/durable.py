"""Files that are whole after a crash, old or new, and files that only their owner may read."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Literal


@contextmanager
def atomic_write(path: Path, private: bool = False) -> Iterator[Path]:
    """A hidden file with the same suffix to write to, which then takes the place of `path`."""
    unfinished = path.with_name(f".{path.name}")
    try:
        if private:
            unfinished.unlink(missing_ok=True)  # What a crash left would keep its mode.
            open_private(unfinished, "wb").close()
        yield unfinished
        with unfinished.open("rb") as file:
            os.fsync(file.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def open_private(path: Path, mode: Literal["wb", "ab"]) -> IO[bytes]:
    """For what tells where people were. A file that this creates is its owner's alone, whatever the umask."""
    return open(path, mode, opener=lambda name, flags: os.open(name, flags, 0o600))
