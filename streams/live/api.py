"""The function `aisleway.serve`, which runs the live service inside a Python program, with that program's sinks."""

import logging
import threading
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial
from os import PathLike
from pathlib import Path

from aisleway.errors import InputError
from aisleway.net.broker import parse_broker_url
from aisleway.site.folder import load_site
from aisleway.site.records import Site
from gateways.signals import stop_on_signals
from localizers.interface import Localizer
from localizers.methods import DEFAULT_METHOD
from localizers.radio_model import RadioModel
from streams.live.access import read_access
from streams.live.options import ServeOptions
from streams.live.service import Service
from streams.sinks.interface import Sink

log = logging.getLogger(__name__)

_POLL_S = 0.05


def serve(
    sites: str | PathLike[str] | Site | Iterable[str | PathLike[str] | Site],
    *,
    sinks: Iterable[Sink] = (),
    model: str | PathLike[str] | None = None,
    method: str | Callable[[Site, RadioModel], Localizer] = DEFAULT_METHOD,
    mqtt: str | None = None,
    host: str = "127.0.0.1",
    mqtt_port: int = 1883,
    http_port: int = 8080,
    data: str | PathLike[str] | None = None,
    stop: threading.Event | None = None,
) -> None:
    """Track devices live as `aisleway serve --read-only` does, and hand every output to `sinks` as well.

    It returns once `stop` is set and the last outputs are delivered. Without `stop` it must run on the main thread,
    and Ctrl-C or SIGTERM ends it. `method` is as in `locate`, and the other arguments are the command's options of the
    same names. Raises InputError for an argument that cannot be used, and whatever a sink or a localizer raises.
    """
    given = [sites] if isinstance(sites, str | PathLike | Site) else list(sites)
    if not given:
        raise InputError("no site was given")
    loaded = [site if isinstance(site, Site) else load_site(site) for site in given]
    broker = None if mqtt is None else parse_broker_url(mqtt)
    options = ServeOptions(
        host,
        http_port,
        mqtt_port,
        broker=broker,
        model=None if model is None else Path(model),
        method=method,
        data=None if data is None else Path(data),
        access=read_access(broker is None),
    )
    with (
        stop_on_signals() if stop is None else nullcontext(stop) as requested,
        Service(loaded, options, list(sinks)) as service,
    ):
        stopping = threading.Event()
        service.add_thread("stop", partial(_stop_once_started, service, requested, stopping))
        ready = "ready: the page is at %s and the broker at %s"
        service.run(stopping, partial(log.info, ready, service.page_url, service.broker_address))


def _stop_once_started(
    service: Service, requested: threading.Event, stopping: threading.Event, closed: threading.Event
) -> None:
    """Set `stopping` once a stop is requested and the service has warmed up.

    A service that is stopped during its warm-up ends the whole process, which a library must not do to its caller.
    """
    while not closed.wait(_POLL_S):
        if requested.is_set() and service.health() != "starting":
            stopping.set()
