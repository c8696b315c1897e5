"""Turns the adverts that the radio receives into readings."""

from collections import deque
from collections.abc import Callable, Mapping
from functools import lru_cache

from aisleway.ids import compile_patterns
from aisleway.messages import Battery, Listing, Reading
from gateways.adverts.beacon_registry import BeaconRegistry
from gateways.adverts.frames import EddystoneTlm, Frame
from gateways.adverts.identity_keys import IdentityKeys
from gateways.agent.clocks import Clocks

_MAX_WAITING = 20_000
"""The most readings that are queued while the disk stalls. That many still fit a message that the server accepts."""
_REMEMBERED_ADDRESSES = 4096

ReadingCallback = Callable[[Reading, Frame | None], None]
"""A callback that receives each forwarded reading, with the frame that its advert held."""


class AdvertListener:
    """Queues a reading for each advert from a beacon or a listed device. Any other advert is only counted.

    `on_advert` runs on the radio's thread, and `drain` on the uploader's.
    """

    def __init__(
        self, clocks: Clocks, devices: Mapping[str, bytes | None], show: ReadingCallback | None = None
    ) -> None:
        self.adverts = self.readings = 0
        self.heard_at = clocks.steady()
        """The steady time of the latest advert of any kind."""
        self._clocks, self._devices, self._show = clocks, devices, show
        self._keys = IdentityKeys({device: key for device, key in devices.items() if key})
        self._beacons = BeaconRegistry()
        self._waiting: deque[Reading] = deque(maxlen=_MAX_WAITING)
        self._batteries: deque[Battery] = deque(maxlen=_MAX_WAITING)
        self.set_listing(Listing())

    def set_listing(self, listing: Listing) -> None:
        """Forward the devices and anchors in the site's listing from now on, besides the agent's own list."""
        entries = {*self._devices, *listing.devices}
        patterns = compile_patterns(entries)
        names = entries.union(listing.anchors, *listing.anchors.values())

        @lru_cache(_REMEMBERED_ADDRESSES)
        def listed_as(mac: str) -> str | None:
            """Return the id under which an address is listed, or None if it is not listed."""
            if mac in names:
                return mac
            device = self._keys.resolve(bytes.fromhex(mac.replace(":", "").replace("-", "")))
            return device or (mac if patterns.match(mac) else None)

        self._listed_as = listed_as

    def on_advert(self, mac: str, rssi: int, frame: Frame | None) -> None:
        """Count an advert, and queue its reading and any battery voltage if it is to be forwarded."""
        self.adverts += 1
        now = self.heard_at = self._clocks.steady()
        listed, beacon = self._listed_as(mac), self._beacons.identify(mac, frame)
        if beacon and listed in (None, mac):
            reading = Reading(beacon.id, rssi, now, beacon.tx, mac)
        elif listed:
            reading = Reading(listed, rssi, now, beacon.tx if beacon else None)
        else:
            return
        if isinstance(frame, EddystoneTlm) and frame.volts:
            self._batteries.append(Battery(reading.id, frame.volts, reading.mac))
        if self._show:
            self._show(reading, frame)
        self.readings += 1
        self._waiting.append(reading)

    def drain(self) -> tuple[list[Reading], list[Battery]]:
        """Remove and return the queued readings and battery voltages. Times are by the steady clock."""
        readings = [self._waiting.popleft() for _ in range(len(self._waiting))]
        return readings, [self._batteries.popleft() for _ in range(len(self._batteries))]
