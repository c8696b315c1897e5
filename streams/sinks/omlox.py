"""Publishes positions as omlox location objects, on `aisleway/SITE/omlox/DEVICE`."""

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
    """The relay that turns one site's positions into omlox locations: in degrees if it has an origin, else metres."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._floors = {floor.id: (floor.bearing, _level(floor, index)) for index, floor in enumerate(site.floors)}

    def publications(self, outputs: Sequence[Output]) -> list[Publication]:
        return [
            (topic(self._site.id, "omlox", output.device), self._location(output), False)
            for output in outputs
            if isinstance(output, Position) and output.floor in self._floors
        ]

    def _location(self, position: Position) -> bytes:
        origin, (bearing, level) = self._site.origin, self._floors[position.floor]
        coordinates = to_degrees(origin, bearing, position.x, position.y)[::-1] if origin else (position.x, position.y)
        moment = datetime.fromtimestamp(position.t, UTC).isoformat(timespec="milliseconds")
        location = {
            "position": {"type": "Point", "coordinates": coordinates},
            "source": self._site.id,
            "provider_type": "ibeacon" if _IBEACON.fullmatch(position.device) else "unknown",
            "provider_id": position.device,
            "timestamp_generated": moment.replace("+00:00", "Z"),
            "crs": "EPSG:4326" if origin else "local",
            "accuracy": position.accuracy,
            "floor": level,
        }
        return msgspec.json.encode(location | {"properties": {"zone": position.zone}} if position.zone else location)


def _level(floor: Floor, index: int) -> float:
    """Return a floor's number for omlox: its `level`, or else its id if that is a small integer, or else its index."""
    if floor.level is not None:
        return floor.level
    return int(floor.id) if re.fullmatch(r"-?[0-9]{1,3}", floor.id) else index
