"""A radio that drives a Bluetooth controller directly, with Bumble's host stack."""

import asyncio
import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from bumble import hci
from bumble.device import AdvertisingType, Device
from bumble.host import Host
from bumble.transport import open_transport
from bumble.transport.common import Transport, TransportSpecError

from aisleway.errors import InputError
from gateways.adverts.codec import decode_advert
from gateways.agent.hci_reports import advertising_reports
from gateways.agent.radio import AdvertCallback

_START_S, _COMMAND_S, _STOP_S = 30.0, 5.0, 1.0
"""The timeouts for starting the controller, for a command while it runs, and for stopping it."""
_SCAN_MS = 60
"""Both the scan interval and the scan window, so the radio always listens and changes channel this often."""
_HINTS = {
    errno.EBUSY: "BlueZ has the adapter; take it down with `hciconfig hci0 down`, or use --radio bleak",
    errno.EPERM: "it needs root, or the capability CAP_NET_ADMIN",
}
"""Advice for the user, by the errno with which an HCI socket fails to open."""


class _ListeningHost(Host):
    """A Bumble host that passes advertising reports straight to a callback, and other packets on to Bumble."""

    advert_callback: AdvertCallback

    def on_packet(self, packet: bytes) -> None:
        reports = advertising_reports(packet)
        if reports is None:
            super().on_packet(packet)
        for mac, rssi, advert in reports or ():
            self.advert_callback(mac, rssi, decode_advert(advert))


class BumbleRadio:
    """A `Radio` with exclusive use of a controller. It reports every advert, and can advertise while it scans."""

    can_advertise = True

    def __init__(self, transport: str, address_key: int, advert_interval_s: float) -> None:
        self._transport, self._interval_ms = transport, advert_interval_s * 1000
        # A static address from the agent's id, since cheap adapters share one public address.
        self._address = hci.Address((b"\xc0\xa1" + address_key.to_bytes(4)).hex(":"))

    @asynccontextmanager
    async def scanning(self, hear: AdvertCallback) -> AsyncIterator[None]:
        async with await self._open() as transport:
            host = _ListeningHost()
            host.advert_callback = hear
            host.set_packet_sink(transport.sink)
            host.set_packet_source(transport.source)
            device = self._device = Device(address=self._address, host=host)
            async with asyncio.timeout(_START_S):
                await device.power_on()
                await device.start_scanning(
                    active=False,
                    scan_interval=_SCAN_MS,
                    scan_window=_SCAN_MS,
                    filter_duplicates=False,
                    scanning_phys=[hci.HCI_LE_1M_PHY],
                )
            try:
                yield
            finally:
                # A controller keeps running without its host, and would advertise for an agent that has exited.
                with suppress(Exception):
                    async with asyncio.timeout(_STOP_S):
                        await device.stop_scanning()
                        await device.stop_advertising()

    async def advertise(self, advert: bytes) -> None:
        device = self._device
        async with asyncio.timeout(_COMMAND_S):
            if device.legacy_advertising_set:
                await device.legacy_advertising_set.set_advertising_data(advert)
            elif device.legacy_advertiser:
                await device.send_sync_command(hci.HCI_LE_Set_Advertising_Data_Command(advertising_data=advert))
            else:
                await device.start_advertising(
                    AdvertisingType.UNDIRECTED,
                    advertising_data=advert,
                    advertising_interval_min=self._interval_ms,
                    advertising_interval_max=self._interval_ms,
                )

    async def _open(self) -> Transport:
        try:
            async with asyncio.timeout(_START_S):
                return await open_transport(self._transport)
        except (TransportSpecError, ValueError):
            raise InputError(f"--radio {self._transport} names no radio; write hci-socket:0, usb:0 or bleak") from None
        except OSError as error:
            if self._transport.startswith("hci-socket") and (hint := _HINTS.get(error.errno or 0)):
                raise OSError(hint) from None
            raise
