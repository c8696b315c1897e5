"""Listed devices in Home Assistant, by MQTT discovery: a device tracker, and sensors for the zone and the floor."""

import logging
from collections.abc import Iterator, Sequence

import msgspec

from aisleway.errors import InputError
from aisleway.ids import PSEUDONYM_START, id_hash
from aisleway.messages import Event, Output, Position
from aisleway.site.geography import to_degrees
from aisleway.site.records import Site
from aisleway.topics import topic
from streams.mqtt.outbox import Publication

log = logging.getLogger(__name__)

MAX_DEVICES = 1000
"""Each leaves retained messages and entities behind, so a pattern that fits passers-by must not run away."""

_EVERY_S = 10.0
"""Home Assistant stores every change, so a device that stays in its zone is told only this often."""
_EXPIRY_S = 60


class HomeAssistant:
    def __init__(self, site: Site) -> None:
        if site.devices is None:
            cause = f"--home-assistant needs `devices` in the site.yaml of {site.id}"
            raise InputError(f"{cause}, or every passer-by would become an entity")
        self._site = site
        self._bearings = {floor.id: floor.bearing for floor in site.floors}
        self._told: dict[str, Position | None] = {}
        """Of each device that has been announced. None while it is away."""
        self._is_full = False

    def publications(self, outputs: Sequence[Output]) -> list[Publication]:
        said: list[Publication] = []
        for output in outputs:
            if isinstance(output, Position) and self._is_news(output):
                said += self._tell(output.device, output)
            elif isinstance(output, Event) and output.kind == "gone" and output.device:
                said += self._tell(output.device, None)
        return said

    def _is_news(self, at: Position) -> bool:
        told = self._told.get(at.device)
        return told is None or (told.floor, told.zone) != (at.floor, at.zone) or at.t - told.t >= _EVERY_S

    def _tell(self, device: str, at: Position | None) -> Iterator[Publication]:
        if self._site.privacy.pseudonyms and device.startswith(PSEUDONYM_START):
            return  # It would be a new entity every day, announced for ever.
        state_topic = topic(self._site.id, "home-assistant", device)
        if device not in self._told:
            if len(self._told) >= MAX_DEVICES:
                if not self._is_full:
                    self._is_full = True
                    log.warning("%s: only the first %d devices are told to Home Assistant", self._site.id, MAX_DEVICES)
                return
            yield from self._announce(device, state_topic)
        self._told[device] = at
        yield state_topic, msgspec.json.encode(self._state(at)), False

    def _state(self, at: Position | None) -> dict[str, object]:
        if at is None:
            return {"presence": "not_home", "zone": None, "floor": None}
        state: dict[str, object] = {"presence": "home", "zone": at.zone, "floor": at.floor, "x": at.x, "y": at.y}
        if origin := self._site.origin:
            latitude, longitude = to_degrees(origin, self._bearings.get(at.floor, 0.0), at.x, at.y)
            # With no presence given, Home Assistant goes by its own zones.
            state |= {"presence": None, "latitude": latitude, "longitude": longitude, "gps_accuracy": at.accuracy}
        return state

    def _announce(self, device: str, state_topic: str) -> Iterator[Publication]:
        """A discovery topic takes only letters, digits, - and _, so a hash stands for the id."""
        name = f"aisleway_{id_hash(f'{self._site.id}/{device}'):016x}"
        entities: dict[tuple[str, str], dict[str, object]] = {
            ("device_tracker", "presence"): {"name": None, "json_attributes_topic": state_topic},
            ("sensor", "zone"): {"name": "Zone", "expire_after": _EXPIRY_S},
            ("sensor", "floor"): {"name": "Floor", "expire_after": _EXPIRY_S},
        }
        for (component, key), settings in entities.items():
            config = settings | {
                "unique_id": f"{name}_{key}",
                "state_topic": state_topic,
                "value_template": f"{{{{ value_json.{key} }}}}",
                "device": {"identifiers": [name], "name": device, "manufacturer": "Aisleway"},
            }
            yield f"homeassistant/{component}/{name}_{key}/config", msgspec.json.encode(config), True
