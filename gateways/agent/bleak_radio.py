"""The system's own Bluetooth stack, by way of Bleak. It only listens, and the system decides how much it hears."""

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


class BleakRadio:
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
            scanner._backend.seen_devices.clear()  # It would keep every passer-by, and has no public way to forget.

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
        """Bleak cannot."""


def _frame(advert: AdvertisementData) -> Frame | None:
    for company, data in advert.manufacturer_data.items():
        if frame := decode_manufacturer_data(company.to_bytes(2, "little") + data):
            return frame
    return decode_service_data(b"\xaa\xfe" + advert.service_data.get(_EDDYSTONE, b""))
