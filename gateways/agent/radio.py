"""What the agent needs of a radio, and which one a `--radio` names."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import Protocol

from aisleway.errors import InputError
from gateways.adverts.frames import Frame

AdvertCallback = Callable[[str, int, Frame | None], None]
"""Is given each advert's address, strength and frame."""


class Radio(Protocol):
    can_advertise: bool

    def scanning(self, hear: AdvertCallback) -> AbstractAsyncContextManager[None]:
        """Starts from nothing each time, so that entering again mends a radio that hangs."""

    async def advertise(self, advert: bytes) -> None:
        """While scanning: send this from now on. Raises if the radio has failed."""


def make_radio(name: str, address_key: int, advert_interval_s: float) -> Radio:
    """`bleak`, `bleak:ADAPTER`, or one of Bumble's transports."""
    kind, _, adapter = name.partition(":")
    try:
        if kind == "bleak":
            from gateways.agent.bleak_radio import BleakRadio

            return BleakRadio(adapter or None)
        from gateways.agent.bumble_radio import BumbleRadio

        return BumbleRadio(name, address_key, advert_interval_s)
    except ModuleNotFoundError as error:
        if error.name not in ("bleak", "bumble"):
            raise
        raise InputError(
            'this command needs the gateway extra: in the checkout, run pip install ".[gateway]"'
        ) from None
