"""The interface of the agent's Bluetooth radio."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import Protocol

from gateways.adverts.frames import Frame

AdvertCallback = Callable[[str, int, Frame | None], None]
"""A callback that receives each advert's address, its RSSI, and its frame if it holds a known one."""


class Radio(Protocol):
    """A Bluetooth adapter that scans for adverts and may also send them."""

    can_advertise: bool

    def scanning(self, hear: AdvertCallback) -> AbstractAsyncContextManager[None]:
        """Return a context in which the radio scans, and passes each advert to `hear`.

        Each entry starts the radio from scratch, so entering again recovers one that hangs.
        """

    async def advertise(self, advert: bytes) -> None:
        """Send this advert repeatedly from now on. Call it only while scanning. Raises if the radio has failed."""
