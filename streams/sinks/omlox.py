"""Positions as omlox location objects, on `aisleway/SITE/omlox/DEVICE`."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

import msgspec

from aisleway.messages import Output, Position
from aisleway.site.geography import to_degrees
from aisleway.site.records import Floor, Site
from aisleway.topics import topic
from streams.mqtt.outbox import Publication

_IBEACON = re.compile(r"[0-9a-f-]{36}:\d+:\d+")


class Omlox:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._floors = {floor.id: (floor.bearing, _level(floor, index)) for index, floor in enumerate(site.floors)}

    def publications(self, outputs: Sequence[Output]) -> list[Publication]:
        return [
            (topic(self._site.id, "omlox", output.device), self._location(output), False)
            for output in outputs
            if isinstance(output, Position) and output.floor in self._floors
        ]

    def _location(self, at: Position) -> bytes:
        origin, (bearing, level) = self._site.origin, self._floors[at.floor]
        coordinates = to_degrees(origin, bearing, at.x, at.y)[::-1] if origin else (at.x, at.y)
        moment = datetime.fromtimestamp(at.t, UTC).isoformat(timespec="milliseconds")
        location = {
            "position": {"type": "Point", "coordinates": coordinates},
            "source": self._site.id,
            "provider_type": "ibeacon" if _IBEACON.fullmatch(at.device) else "unknown",
            "provider_id": at.device,
            "timestamp_generated": moment.replace("+00:00", "Z"),
            "crs": "EPSG:4326" if origin else "local",
            "accuracy": at.accuracy,
            "floor": level,
        }
        return msgspec.json.encode(location | {"properties": {"zone": at.zone}} if at.zone else location)


def _level(floor: Floor, index: int) -> float:
    if floor.level is not None:
        return floor.level
    return int(floor.id) if re.fullmatch(r"-?[0-9]{1,3}", floor.id) else index
