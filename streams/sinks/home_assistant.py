"""Publishes a site's listed devices to Home Assistant by MQTT discovery, as a tracker with zone and floor sensors."""

import logging
from collections.abc import Iterator, Sequence

import msgspec

from aisleway.errors import InputError
from aisleway.ids import PSEUDONYM_PREFIX, id_hash
from aisleway.messages import Event, Output, Position
from aisleway.site.geography import to_degrees
from aisleway.site.records import Site
from aisleway.topics import topic
from streams.mqtt.outbox import Publication

log = logging.getLogger(__name__)

MAX_DEVICES = 1000
"""The most devices that are announced. Each leaves retained messages and entities behind, so a `devices` pattern that
matches passers-by must not add them without end."""

_EVERY_S = 10.0
"""How often a device that stays in its zone is published. It is seldom, because Home Assistant stores every change."""
_EXPIRY_S = 60


class HomeAssistant:
    """The relay that turns one site's positions into Home Assistant's discovery and state messages."""

    def __init__(self, site: Site) -> None:
        if site.devices is None:
            cause = f"--home-assistant needs `devices` in the site.yaml of {site.id}"
            raise InputError(f"{cause}, or every passer-by would become an entity")
        self._site = site
        self._bearings = {floor.id: floor.bearing for floor in site.floors}
        self._last_published: dict[str, Position | None] = {}
        """The last published position of each announced device, or None while it is away."""
        self._is_full = False

    def publications(self, outputs: Sequence[Output]) -> list[Publication]:
        """Return the MQTT messages for these outputs, announcing each device before its first state."""
        publications: list[Publication] = []
        for output in outputs:
            if isinstance(output, Position) and self._is_due(output):
                publications += self._publish(output.device, output)
            elif isinstance(output, Event) and output.kind == "gone" and output.device:
                publications += self._publish(output.device, None)
        return publications

    def _is_due(self, position: Position) -> bool:
        last = self._last_published.get(position.device)
        return (
            last is None
            or (last.floor, last.zone) != (position.floor, position.zone)
            or position.t - last.t >= _EVERY_S
        )

    def _publish(self, device: str, position: Position | None) -> Iterator[Publication]:
        """Yield a device's state message, after its announcement if it is new. A position of None means away."""
        if self._site.privacy.pseudonyms and device.startswith(PSEUDONYM_PREFIX):
            return  # A pseudonym would become a new entity every day, and each would stay for ever.
        state_topic = topic(self._site.id, "home-assistant", device)
        if device not in self._last_published:
            if len(self._last_published) >= MAX_DEVICES:
                if not self._is_full:
                    self._is_full = True
                    log.warning("%s: only the first %d devices are told to Home Assistant", self._site.id, MAX_DEVICES)
                return
            yield from self._announce(device, state_topic)
        self._last_published[device] = position
        yield state_topic, msgspec.json.encode(self._state(position)), False

    def _state(self, position: Position | None) -> dict[str, object]:
        if position is None:
            return {"presence": "not_home", "zone": None, "floor": None}
        state: dict[str, object] = {
            "presence": "home",
            "zone": position.zone,
            "floor": position.floor,
            "x": position.x,
            "y": position.y,
        }
        if origin := self._site.origin:
            latitude, longitude = to_degrees(origin, self._bearings.get(position.floor, 0.0), position.x, position.y)
            # With no presence given, Home Assistant works it out from the coordinates and its own zones.
            state |= {"presence": None, "latitude": latitude, "longitude": longitude, "gps_accuracy": position.accuracy}
        return state

    def _announce(self, device: str, state_topic: str) -> Iterator[Publication]:
        """Yield the retained discovery messages of a device's three entities.

        A discovery topic may hold only letters, digits, - and _, so a hash stands in for the device's id.
        """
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
