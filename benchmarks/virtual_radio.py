"""Virtual Bluetooth controllers from Bumble, which let the gateway agent run with no hardware."""

import asyncio
import socket
import struct
import threading
from collections.abc import Coroutine
from typing import Any, Self, TypeVar, cast

from bumble import hci, ll
from bumble.controller import Controller, LegacyAdvertiser
from bumble.device import AdvertisingType, Device
from bumble.host import Host
from bumble.link import LocalLink
from bumble.transport.common import AsyncPipeSink, StreamPacketSink, StreamPacketSource

T = TypeVar("T")


def report_packet(mac: str, rssi: int, advert: bytes) -> bytes:
    """Encode one legacy advertising report as the HCI event that a controller sends."""
    body = b"\x02\x01\x03\x01" + bytes.fromhex(mac.replace(":", ""))[::-1] + bytes((len(advert),)) + advert
    return b"\x04\x3e" + bytes((len(body) + 1,)) + body + struct.pack("b", rssi)


class _Advertiser(LegacyAdvertiser):
    def send_advertising_data(self) -> None:
        """Send the advert whatever its type. Bumble's own method sends only connectable adverts."""
        if self.enabled:
            self.controller.send_advertising_pdu(ll.AdvInd(self.address, self.advertising_data))


class Station(Controller):
    """A virtual controller for one agent, which connects to it over loopback TCP with `radio` as its `--radio`."""

    radio: str

    def report(self, mac: str, rssi: int, advert: bytes) -> None:
        """Report an advert to the agent at a chosen RSSI. Call this on the virtual radio's thread.

        Adverts that come over Bumble's link are all reported at −50 dBm.
        """
        if self.le_scan_enable and self.hci_sink:
            self.hci_sink.on_packet(report_packet(mac, rssi, advert))

    def on_hci_reset_command(self, _command: hci.HCI_Reset_Command) -> hci.HCI_StatusReturnParameters:
        """Stop scanning and advertising. Bumble's own handler resets nothing."""
        self.le_scan_enable = False
        self.le_legacy_advertiser.stop()
        for advertising_set in self.advertising_sets.values():
            advertising_set.stop()
        self.advertising_sets.clear()
        return super().on_hci_reset_command(_command)


class _HciConnection(StreamPacketSource):
    """One TCP connection to a station. The newest connection owns the controller.

    In Bumble's own server, the end of an old connection can disconnect a new one.
    """

    def __init__(self, station: Station) -> None:
        super().__init__()
        self.set_packet_sink(station)
        self._station = station

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._plug = self._station.hci_sink = StreamPacketSink(cast(asyncio.WriteTransport, transport))

    def connection_lost(self, _error: Exception | None) -> None:
        if self._station.hci_sink is self._plug:
            self._station.hci_sink = None


class VirtualRadio:
    """A context manager that runs virtual controllers, which all hear each other, on a thread of its own."""

    def __enter__(self) -> Self:
        self.loop, self._link = asyncio.new_event_loop(), LocalLink()  # type: ignore[no-untyped-call]
        self._listeners: list[socket.socket] = []
        self._thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()
        for listener in self._listeners:
            listener.close()

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """Run a coroutine on the radio's thread, and wait for its result."""
        return asyncio.run_coroutine_threadsafe(work, self.loop).result()

    def station(self, bluetooth_5: bool = False) -> Station:
        """Add a controller for an agent. Without `bluetooth_5` it lacks extended advertising, like that of a Pi 3."""
        return self.run(self._station(bluetooth_5))

    def tag(self, mac: str, advert: bytes) -> None:
        """Add a virtual tag that sends this advert ten times a second."""
        self.run(self._tag(mac, advert))

    async def _station(self, bluetooth_5: bool) -> Station:
        listener = socket.create_server(("127.0.0.1", 0))
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._listeners.append(listener)
        station = Station("station", link=self._link)
        await self.loop.create_server(lambda: _HciConnection(station), sock=listener)
        station.radio = f"tcp-client:127.0.0.1:{listener.getsockname()[1]}"
        station.le_legacy_advertiser = _Advertiser(station)
        if not bluetooth_5:
            station.le_features &= ~hci.LeFeatureMask.LE_EXTENDED_ADVERTISING
        return station

    async def _tag(self, mac: str, advert: bytes) -> None:
        controller = Controller("tag", link=self._link)
        device = Device(address=hci.Address(mac), host=Host(controller, AsyncPipeSink(controller)))
        await device.power_on()
        await device.start_advertising(
            AdvertisingType.UNDIRECTED,
            advertising_data=advert,
            advertising_interval_min=100,
            advertising_interval_max=100,
        )
