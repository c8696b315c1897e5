"""One site's folder of learning, `DATA/learning/SITE`, which `serve` shares with the commands `models` and `forget`.

Whoever changes the folder holds its lock. To discard the sample is to delete its file and write a new token. A running
`serve` stores a sample or a model only while the token is the one under which it recorded the walks, and drops its
walks when it sees another. So nothing that came before a discard is stored after it.
"""

import fcntl
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self
from urllib.parse import quote

from aisleway.errors import InputError, unwritable
from aisleway.files.durable import atomic_write
from aisleway.files.text import unreadable

_PARENT = "learning"
_LOCK_TIMEOUT_S = 30.0
_LOCK_POLL_S = 0.02


class LearningFolder:
    """Reads and writes the files of one site's learning. A failure raises InputError, which names the file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.sample_path = path / "sample"
        self._token_path = path / "token"

    @classmethod
    def of_site(cls, data: Path, site: str) -> Self:
        """Return a site's folder within a data folder. It is created when it is first locked."""
        return cls(data / _PARENT / quote(site, safe=""))

    @classmethod
    def all_in(cls, data: Path) -> list[Self]:
        """Return the folder of every site that has one."""
        try:
            return [cls(path) for path in sorted((data / _PARENT).iterdir()) if path.is_dir()]
        except (FileNotFoundError, NotADirectoryError):
            return []
        except OSError as error:
            raise unreadable(data / _PARENT, error) from None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder's lock, which the system releases however its holder ends. It is not reentrant."""
        try:
            self.path.parent.mkdir(mode=0o700, exist_ok=True)
            self.path.mkdir(mode=0o700, exist_ok=True)
            descriptor = os.open(self.path, os.O_RDONLY)
        except OSError as error:
            raise unwritable(self.path, error) from None
        try:
            deadline = time.monotonic() + _LOCK_TIMEOUT_S
            while not _try_lock(descriptor):
                if time.monotonic() > deadline:
                    raise InputError(f"has been locked by another process for {_LOCK_TIMEOUT_S:.0f} s", self.path)
                time.sleep(_LOCK_POLL_S)
            yield
        except OSError as error:
            raise unwritable(self.path, error) from None
        finally:
            os.close(descriptor)

    def read(self, path: Path) -> bytes | None:
        """Return the content of one of the folder's files, or None if it does not exist."""
        try:
            return path.read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise unreadable(path, error) from None

    def write(self, path: Path, content: bytes) -> None:
        """Replace one of the folder's files, whole and private. The lock must be held."""
        with atomic_write(path, private=True) as unfinished:
            unfinished.write_bytes(content)
            if os.geteuid() == 0 and (owner := self.path.stat()).st_uid:
                # After `sudo aisleway forget`, the user that runs `serve` must still be able to read the file.
                os.chown(unfinished, owner.st_uid, owner.st_gid)

    def token(self) -> bytes | None:
        """Return a value that changes each time that the sample is discarded."""
        return self.read(self._token_path)

    def discard_sample(self) -> None:
        """Delete the stored sample, and make a running `serve` drop its own. The lock must be held."""
        self.remove_unfinished()
        self.sample_path.unlink(missing_ok=True)
        self.write(self._token_path, secrets.token_hex(8).encode())

    def remove_unfinished(self) -> None:
        """Delete the half-written files that a crash has left. The lock must be held."""
        for path in self.path.glob(".*"):
            if path.is_file():
                path.unlink()


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
