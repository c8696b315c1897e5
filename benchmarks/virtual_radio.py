"""Bumble's virtual link and controllers, on a thread. An agent reaches its controller over loopback, as `--radio`."""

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
    """One legacy advertising report, as a controller sends it."""
    body = b"\x02\x01\x03\x01" + bytes.fromhex(mac.replace(":", ""))[::-1] + bytes((len(advert),)) + advert
    return b"\x04\x3e" + bytes((len(body) + 1,)) + body + struct.pack("b", rssi)


class _Advertiser(LegacyAdvertiser):
    def send_advertising_data(self) -> None:
        """Bumble's own sends connectable adverts only."""
        if self.enabled:
            self.controller.send_advertising_pdu(ll.AdvInd(self.address, self.advertising_data))


class Station(Controller):
    radio: str

    def report(self, mac: str, rssi: int, advert: bytes) -> None:
        """On the air's thread: hear an advert at a chosen strength. Those over the link are all at −50 dBm."""
        if self.le_scan_enable and self.hci_sink:
            self.hci_sink.on_packet(report_packet(mac, rssi, advert))

    def on_hci_reset_command(self, _command: hci.HCI_Reset_Command) -> hci.HCI_StatusReturnParameters:
        """Bumble's own resets nothing."""
        self.le_scan_enable = False
        self.le_legacy_advertiser.stop()
        for advertising_set in self.advertising_sets.values():
            advertising_set.stop()
        self.advertising_sets.clear()
        return super().on_hci_reset_command(_command)


class _Cable(StreamPacketSource):
    """The newest connection has the controller. In Bumble's own server, an old one's end can unplug a new one."""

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
        return asyncio.run_coroutine_threadsafe(work, self.loop).result()

    def station(self, bluetooth_5: bool = False) -> Station:
        """Without `bluetooth_5` it lacks extended advertising, like the controller of a Pi 3."""
        return self.run(self._station(bluetooth_5))

    def tag(self, mac: str, advert: bytes) -> None:
        """A further Bumble host and controller, which advertise ten times a second."""
        self.run(self._tag(mac, advert))

    async def _station(self, bluetooth_5: bool) -> Station:
        listener = socket.create_server(("127.0.0.1", 0))
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._listeners.append(listener)
        station = Station("station", link=self._link)
        await self.loop.create_server(lambda: _Cable(station), sock=listener)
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
