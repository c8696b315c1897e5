"""A radio that uses the operating system's Bluetooth stack, through Bleak."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from bleak import BleakScanner
from bleak.args.bluez import BlueZScannerArgs
from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData, BaseBleakScanner

from gateways.adverts.codec import decode_manufacturer_data, decode_service_data
from gateways.adverts.frames import Frame
from gateways.agent.radio import AdvertCallback

_EDDYSTONE = "0000feaa-0000-1000-8000-00805f9b34fb"
_START_S, _STOP_S = 30.0, 5.0
"""The timeouts for starting and for stopping a scan."""


class BleakRadio:
    """A `Radio` that scans but cannot advertise. The operating system decides how many adverts it reports."""

    can_advertise = False

    def __init__(self, adapter: str | None, backend: type[BaseBleakScanner] | None = None) -> None:
        self._backend = backend
        # Without DuplicateData, BlueZ passes on an unchanged advert only now and then.
        self._bluez: BlueZScannerArgs = {"filters": {"DuplicateData": True}}
        if adapter:
            self._bluez["adapter"] = adapter

    @asynccontextmanager
    async def scanning(self, hear: AdvertCallback) -> AsyncIterator[None]:
        def on_advert(device: BLEDevice, advert: AdvertisementData) -> None:
            hear(device.address.lower(), advert.rssi, _frame(advert))
            # Bleak would remember every passer-by, and has no public way to clear them.
            scanner._backend.seen_devices.clear()

        scanner = BleakScanner(on_advert, bluez=self._bluez, backend=self._backend)
        async with asyncio.timeout(_START_S):
            await scanner.start()
        try:
            yield
        finally:
            with suppress(Exception):
                async with asyncio.timeout(_STOP_S):
                    await scanner.stop()

    async def advertise(self, advert: bytes) -> None:
        """Do nothing, since Bleak cannot advertise."""


def _frame(advert: AdvertisementData) -> Frame | None:
    """Return the first known frame in an advert that Bleak has already split into its structures."""
    for company, data in advert.manufacturer_data.items():
        if frame := decode_manufacturer_data(company.to_bytes(2, "little") + data):
            return frame
    return decode_service_data(b"\xaa\xfe" + advert.service_data.get(_EDDYSTONE, b""))
