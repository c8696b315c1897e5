"""All that `serve` can be told."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from aisleway.net.broker import BrokerAddress
from localizers.methods import DEFAULT_METHOD
from streams.live.access import AccessSettings
from streams.live.phones import PhonePort
from streams.sinks.influx_address import InfluxAddress


@dataclass(frozen=True)
class ServeOptions:
    host: str
    http_port: int
    mqtt_port: int
    or_any_ports: bool = False
    """Take a free port where the one asked for is in use."""
    mqtt_ws_port: int | None = None
    http_names: tuple[str, ...] = ()
    broker: BrokerAddress | None = None
    """None starts the embedded one."""
    model: Path | None = None
    method: str = DEFAULT_METHOD
    data: Path | None = None
    influx: InfluxAddress | None = None
    relays: tuple[str, ...] = ()
    phones: PhonePort | None = None
    """None leaves the phone page on the staff's port alone."""
    folders: Mapping[str, Path] = field(default_factory=dict)
    """Of the sites that may be saved from the page."""
    access: AccessSettings = field(default_factory=AccessSettings)
    spare_key: bytes = field(default_factory=secrets.token_bytes, repr=False)
    """For links and sessions where there is no `data`. It is here so that they outlast the saving of a site."""
