"""The pipelines' state in the data folder, one file a site. A file is always a whole checkpoint, old or new."""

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
_LONG_BYTES = b"\xc6"
"""MessagePack's mark for bytes whose length follows in 32 bits."""


class _Stored(Struct):
    saved_at: float
    checksum: int
    """The kernels trust their arrays, so damage that still decodes must be caught here."""
    state: bytes


class CheckpointFiles:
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
        """The pipeline as it was saved, if it was. Raises NewerVersionError for the checkpoint of a later Aisleway."""
        path = self.path(site)
        try:
            data = path.read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise unreadable(path, error) from None
        pipeline = build()
        try:
            stored = unpack_versioned(FORM, VERSION, data, _Stored)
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
            aside = path.replace(path.with_suffix(".unusable"))
            log.warning(with_location(f"{error}; it is set aside as {aside.name}, and the site starts afresh", path))
            return None
        log.info("%s: resuming from %.0f s ago; devices: %d", site, max(0.0, now - stored.saved_at), pipeline.devices)
        return pipeline

    @property
    def is_writing(self) -> bool:
        return self._writer is not None and self._writer.is_alive()

    def write(self, states: Mapping[str, bytes], now: float) -> None:
        """In the background, so that a slow disk delays no position."""
        self.wait()
        self._writer = threading.Thread(target=self._write, args=(states, now), name="checkpoints")
        self._writer.start()

    def wait(self) -> None:
        if self._writer:
            self._writer.join()

    def _write(self, states: Mapping[str, bytes], now: float) -> None:
        for site, state in states.items():
            path = self.path(site)
            try:
                with atomic_write(path, private=True) as unfinished, unfinished.open("wb") as file:
                    file.write(_head(now, state))
                    file.write(state)
            except OSError as error:
                log.warning(with_location(f"cannot be saved: {os_cause(error)}", path))


def _head(now: float, state: bytes) -> bytes:
    """All of the file but the state, which ends it. Packing that too would copy it twice, with the GIL held."""
    without_state = pack_versioned(FORM, VERSION, _Stored(now, zlib.crc32(state), b""))
    return without_state.removesuffix(pack(b"")) + _LONG_BYTES + len(state).to_bytes(4)
