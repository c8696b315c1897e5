"""Keeps each site's checkpoint as a file in the data folder. A file is replaced atomically, so it is always whole."""

import logging
import os
import threading
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from urllib.parse import quote

from msgspec import Struct

from aisleway.errors import InputError, NewerVersionError, os_cause, with_location
from aisleway.files.durable import atomic_write
from aisleway.files.packing import pack, pack_versioned, unpack_versioned
from aisleway.files.text import unreadable
from streams.pipeline import Pipeline

log = logging.getLogger(__name__)

FORM, VERSION = "site's checkpoint", 1

_CLOCK_SLACK_S = 10.0
"""How far ahead of this machine's clock a checkpoint may have been saved and still be used."""
_BIN_32 = b"\xc6"
"""MessagePack's type byte for binary data with a 32-bit length."""


class _CheckpointFile(Struct):
    """The content of a checkpoint file."""

    saved_at: float
    checksum: int
    """The CRC-32 of `state`. The kernels trust their arrays, so damage that still decodes must be caught here."""
    state: bytes


class CheckpointFiles:
    """Reads and writes the pipelines' checkpoints in a data folder, which it creates if needed."""

    def __init__(self, folder: Path) -> None:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot be the data folder: {os_cause(error)}", folder) from None
        if not os.access(folder, os.W_OK | os.X_OK):
            raise InputError("cannot be the data folder: it is not writable", folder)
        self._folder = folder
        self._writer: threading.Thread | None = None

    def path(self, site: str) -> Path:
        return self._folder / f"{quote(site, safe='')}.checkpoint"

    def resume(self, site: str, build: Callable[[], Pipeline], now: float) -> Pipeline | None:
        """Return the site's pipeline restored from its checkpoint, or None if there is no usable one.

        `build` makes an empty pipeline. An unusable file is renamed to end in `.unusable`. Raises NewerVersionError for
        the checkpoint of a later Aisleway.
        """
        path = self.path(site)
        try:
            data = path.read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise unreadable(path, error) from None
        pipeline = build()
        try:
            stored = unpack_versioned(FORM, VERSION, data, _CheckpointFile)
            if zlib.crc32(stored.state) != stored.checksum:
                raise InputError("is damaged")
            if stored.saved_at > now + _CLOCK_SLACK_S:
                # The pipeline's time never goes back, so it would give nothing until the clock had caught up.
                raise InputError(f"was saved {stored.saved_at - now:.0f} s ahead of this machine's clock")
            pipeline.restore(stored.state)
        except (InputError, LookupError, ValueError) as error:
            if isinstance(error, NewerVersionError):
                raise NewerVersionError(
                    f"{error}; upgrade Aisleway, or remove the file to start afresh", path
                ) from None
            quarantined = path.replace(path.with_suffix(".unusable"))
            log.warning(
                with_location(f"{error}; it is set aside as {quarantined.name}, and the site starts afresh", path)
            )
            return None
        log.info("%s: resuming from %.0f s ago; devices: %d", site, max(0.0, now - stored.saved_at), pipeline.devices)
        return pipeline

    @property
    def is_writing(self) -> bool:
        return self._writer is not None and self._writer.is_alive()

    def write(self, states: Mapping[str, bytes], now: float) -> None:
        """Start writing each site's state on a background thread, so that a slow disk delays no position."""
        self.wait()
        self._writer = threading.Thread(target=self._write, args=(states, now), name="checkpoints")
        self._writer.start()

    def wait(self) -> None:
        """Wait until the last `write` has finished."""
        if self._writer:
            self._writer.join()

    def _write(self, states: Mapping[str, bytes], now: float) -> None:
        for site, state in states.items():
            path = self.path(site)
            try:
                with atomic_write(path, private=True) as unfinished, unfinished.open("wb") as file:
                    file.write(_header(now, state))
                    file.write(state)
            except OSError as error:
                log.warning(with_location(f"cannot be saved: {os_cause(error)}", path))


def _header(now: float, state: bytes) -> bytes:
    """Return the bytes of the file that come before the state, which is its last field.

    The state is written separately, because packing it too would copy it twice with the GIL held.
    """
    without_state = pack_versioned(FORM, VERSION, _CheckpointFile(now, zlib.crc32(state), b""))
    return without_state.removesuffix(pack(b"")) + _BIN_32 + len(state).to_bytes(4)
