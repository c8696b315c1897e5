"""Who sent an advert. Telemetry names nobody, so it is put down to the beacon last heard from the same address."""

from typing import NamedTuple

from aisleway.ids import MAX_ID_LENGTH
from gateways.adverts.frames import EddystoneTlm, Frame

_MAX_ADDRESSES = 4096


class Beacon(NamedTuple):
    id: str
    tx: float | None


class BeaconRegistry:
    def __init__(self) -> None:
        self._latest: dict[str, Beacon] = {}
        """By address, the longest silent first."""

    def identify(self, mac: str, frame: Frame | Beacon | None) -> Beacon | None:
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
