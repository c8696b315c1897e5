"""Identifies the beacon that sent an advert. Telemetry has no id, so it is attributed by its Bluetooth address."""

from typing import NamedTuple

from aisleway.ids import MAX_ID_LENGTH
from gateways.adverts.frames import EddystoneTlm, Frame

_MAX_ADDRESSES = 4096


class Beacon(NamedTuple):
    """A beacon's id, and the RSSI at 1 m that it claims, if any."""

    id: str
    tx: float | None


class BeaconRegistry:
    """Remembers the beacon that was last heard from each Bluetooth address, for a bounded number of addresses."""

    def __init__(self) -> None:
        self._latest: dict[str, Beacon] = {}
        """The last beacon at each address, least recently heard first."""

    def identify(self, mac: str, frame: Frame | Beacon | None) -> Beacon | None:
        """Return and remember the beacon that a frame names. For telemetry, return the last beacon at that address."""
        if frame is None:
            return None
        if isinstance(frame, EddystoneTlm):
            return self._latest.get(mac)
        if max(len(mac), len(frame.id)) > MAX_ID_LENGTH:
            return Beacon(frame.id, frame.tx)
        if self._latest.pop(mac, None) is None and len(self._latest) >= _MAX_ADDRESSES:
            del self._latest[next(iter(self._latest))]
        beacon = self._latest[mac] = Beacon(frame.id, frame.tx)
        return beacon
