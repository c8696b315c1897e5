"""The `aisleway serve` command, which runs the whole live system in one process."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from aisleway.garbage_collection import raise_gc_thresholds
from streams.commands.options import (
    LOOPBACK,
    PORT,
    http_port_option,
    influx_option,
    method_option,
    model_option,
    mqtt_port_option,
    sites_argument,
)
from streams.commands.relay_options import relay_names, relay_options

if TYPE_CHECKING:
    from aisleway.site.records import Site

log = logging.getLogger(__name__)


_MQTTS_PORT = 8883


@click.command()
@sites_argument
@model_option
@method_option
@click.option("--mqtt", "url", metavar="URL", help="Use this broker, as mqtt://host:1883, and start none.")
@mqtt_port_option
@click.option("--mqtt-ws-port", metavar="N", type=PORT, help="A WebSocket port for the embedded broker.")
@http_port_option
@click.option("--host", metavar="ADDRESS", default=LOOPBACK, help="Where the page and the embedded broker listen.")
@click.option("--http-name", "http_names", metavar="NAME", multiple=True, help="A DNS name that the page answers to.")
@click.option("--phone-port", metavar="N", type=PORT, help="Open a port that serves only what phones need.")
@click.option("--phone-host", metavar="ADDRESS", help=f"Where the phone port listens.  [default: {LOOPBACK}]")
@click.option("--phone-url", metavar="URL", help="How phones reach the phone port, if not by its address.")
@click.option(
    "--data",
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="Keep state here, resume from it, and learn from walks.",
)
@click.option(
    "--tls-cert",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="Use TLS on every port, with this certificate chain.",
)
@click.option(
    "--tls-key", metavar="FILE", type=click.Path(path_type=Path), help="The certificate's key, if in another file."
)
@click.option(
    "--no-tls",
    "plain",
    type=click.Choice(["page", "phones", "mqtt"]),
    multiple=True,
    help="Leave this port without TLS.",
)
@click.option("--read-only", is_flag=True, help="Do not let the page save sites.")
@influx_option
@relay_options
def serve(
    sites: tuple[Path, ...],
    model_path: Path | None,
    method: str,
    url: str | None,
    mqtt_port: int,
    mqtt_ws_port: int | None,
    http_port: int,
    host: str,
    http_names: tuple[str, ...],
    phone_port: int | None,
    phone_host: str | None,
    phone_url: str | None,
    data: Path | None,
    tls_cert: Path | None,
    tls_key: Path | None,
    plain: tuple[str, ...],
    read_only: bool,
    influx: str | None,
    omlox: bool,
    home_assistant: bool,
) -> None:
    """Track devices live: readings in over MQTT, positions out over MQTT and on a page.

    On any address but loopback, it needs AISLEWAY_STAFF_PASSWORD for the page, and AISLEWAY_MQTT_PASSWORD for the
    embedded broker, whose user is aisleway. With TLS, that broker's default port is 8883.
    """
    from gateways.signals import stop_on_signals

    has_mqtt_port = click.get_current_context().get_parameter_source("mqtt_port") != ParameterSource.DEFAULT
    if url is not None and has_mqtt_port:
        raise click.UsageError("--mqtt-port is for the embedded broker; with --mqtt, put the port in the URL")
    if url is not None and mqtt_ws_port is not None:
        raise click.UsageError("--mqtt-ws-port is for the embedded broker; with --mqtt, set it up in that broker")
    if phone_port is None and (phone_host or phone_url):
        raise click.UsageError("--phone-host and --phone-url are for the phones' own port; add --phone-port")
    if tls_cert is None and (tls_key or plain):
        raise click.UsageError("--tls-key and --no-tls go with --tls-cert")
    if tls_cert and "mqtt" not in plain and not has_mqtt_port:
        mqtt_port = _MQTTS_PORT
    raise_gc_thresholds()
    with stop_on_signals() as stop:
        from aisleway.net.broker import parse_broker_url
        from aisleway.net.certificates import Certificate
        from aisleway.site.folder import load_site
        from streams.live.access import read_access
        from streams.live.options import ServeOptions
        from streams.live.phones import PhonePort
        from streams.live.service import Service
        from streams.sinks.influx_address import parse_influx_url

        broker = None if url is None else parse_broker_url(url)
        certificate = Certificate(tls_cert, tls_key or tls_cert) if tls_cert else None
        access = read_access(broker is None, certificate, plain)
        served = [load_site(site) for site in sites]
        options = ServeOptions(
            host,
            http_port,
            mqtt_port,
            mqtt_ws_port=mqtt_ws_port,
            http_names=http_names,
            broker=broker,
            model=model_path,
            method=method,
            data=data,
            access=access,
            folders={} if read_only else _folders(sites, served),
            phones=None if phone_port is None else PhonePort(phone_host or LOOPBACK, phone_port, phone_url),
            influx=None if influx is None else parse_influx_url(influx),
            relays=relay_names(omlox, home_assistant),
        )
        while not stop.is_set():
            with Service(served, options) as service:
                ready = "ready: the page is at %s and the broker at %s"
                service.run(stop, partial(log.info, ready, service.page_url, service.broker_address))
            served, options = [service.edited.get(site.id, site) for site in served], service.next_options


def _folders(paths: Sequence[Path], sites: Sequence["Site"]) -> dict[str, Path]:
    """Return the folder of each site that the staff page may save, by the site's id.

    A site whose file is not named site.yaml may share its folder with others, so it can only be edited by hand.
    """
    named = [(site.id, path) for site, path in zip(sites, paths, strict=True)]
    return {name: p if p.is_dir() else p.parent for name, p in named if p.is_dir() or p.name == "site.yaml"}
