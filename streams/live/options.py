"""The options of `serve`."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from aisleway.net.broker import BrokerAddress
from localizers.methods import DEFAULT_METHOD, Maker
from streams.live.access import AccessSettings
from streams.live.learning.settings import LearningSettings
from streams.live.phones import PhonePort
from streams.sinks.influx_address import InfluxAddress


@dataclass(frozen=True)
class ServeOptions:
    """The settings of one `Service`, most of which come from the command line of `serve`."""

    host: str
    http_port: int
    mqtt_port: int
    or_any_ports: bool = False
    """Whether to fall back to a free port when the requested one is in use."""
    mqtt_ws_port: int | None = None
    http_names: tuple[str, ...] = ()
    """Further DNS names by which the staff page may be reached."""
    broker: BrokerAddress | None = None
    """The address of an external broker. With None, the embedded broker is started."""
    model: Path | None = None
    method: str | Maker = DEFAULT_METHOD
    data: Path | None = None
    """The folder for checkpoints, history, surveys and learning. With None, nothing is kept on disk or learned."""
    influx: InfluxAddress | None = None
    relays: tuple[str, ...] = ()
    """The names of the relays that republish the outputs, such as `omlox`."""
    phones: PhonePort | None = None
    """A separate port for phones. With None, the phone page is served only on the staff's port."""
    folders: Mapping[str, Path] = field(default_factory=dict)
    """The folder of each site that may be edited and saved from the staff page, by site id."""
    access: AccessSettings = field(default_factory=AccessSettings)
    fallback_key: bytes = field(default_factory=secrets.token_bytes, repr=False)
    """The key that signs phone links and login sessions when there is no `data` folder to keep one in.

    It is part of the options so that both stay valid when saving a site restarts the service.
    """
    learning: LearningSettings = field(default_factory=LearningSettings)
