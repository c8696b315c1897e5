"""`aisleway serve`."""

import gc
import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from streams.commands.options import method_option, model_option
from streams.commands.relay_options import relay_names, relay_options

if TYPE_CHECKING:
    from aisleway.site import Site

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"

_OBJECTS_PER_COLLECTION = 50_000
"""With Python's 700, the collector runs hundreds of times during the imports, and several times in each busy tick."""

PORT = click.IntRange(0, 65535)
sites_argument = click.argument("sites", metavar="SITE...", nargs=-1, required=True, type=click.Path(path_type=Path))
influx_option = click.option("--influx", metavar="URL", help="Write the history to InfluxDB, as http://host:8086/NAME.")
mqtt_port_option = click.option("--mqtt-port", metavar="N", type=PORT, default=1883, help="The embedded broker's.")
http_port_option = click.option("--http-port", metavar="N", type=PORT, default=8080, help="The live page's.")


@click.command()
@sites_argument
@model_option
@method_option
@click.option("--mqtt", "url", metavar="URL", help="Use this broker, as mqtt://host:1883, and start none.")
@mqtt_port_option
@click.option("--mqtt-ws-port", metavar="N", type=PORT, help="The embedded broker also takes WebSockets, here.")
@http_port_option
@click.option("--host", metavar="ADDRESS", default=LOOPBACK, help="Where the page and the embedded broker listen.")
@click.option("--http-name", "http_names", metavar="NAME", multiple=True, help="A DNS name that the page answers to.")
@click.option("--phone-port", metavar="N", type=PORT, help="Open a port that has only what phones need.")
@click.option("--phone-host", metavar="ADDRESS", help=f"Where that port listens.  [default: {LOOPBACK}]")
@click.option("--phone-url", metavar="URL", help="How phones reach that port, if not by its address.")
@click.option("--data", metavar="DIR", type=click.Path(path_type=Path), help="Keep state here, and resume from it.")
@click.option("--keep-days", metavar="N", type=click.IntRange(1), default=30, help="Trails and visits in --data.")
@click.option("--read-only", is_flag=True, help="Sites cannot be saved from the page.")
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
    keep_days: int,
    read_only: bool,
    influx: str | None,
    omlox: bool,
    home_assistant: bool,
) -> None:
    """Track devices live: readings in over MQTT, positions out over MQTT and on a page."""
    from gateways.stopping import stop_on_signals

    if url is not None and click.get_current_context().get_parameter_source("mqtt_port") != ParameterSource.DEFAULT:
        raise click.UsageError("--mqtt-port is for the embedded broker; with --mqtt, put the port in the URL")
    if url is not None and mqtt_ws_port is not None:
        raise click.UsageError("--mqtt-ws-port is for the embedded broker; with --mqtt, set it up in that broker")
    if phone_port is None and (phone_host or phone_url):
        raise click.UsageError("--phone-host and --phone-url are for the phones' own port; add --phone-port")
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    with stop_on_signals() as stop:
        from aisleway.broker import parse_broker_url
        from aisleway.site_files import load_site
        from streams.live.phones import PhonePort
        from streams.live.service import Options, Service
        from streams.sinks.influx_address import parse_influx_url

        broker = None if url is None else parse_broker_url(url)
        served = [load_site(site) for site in sites]
        options = Options(
            host,
            http_port,
            mqtt_port,
            mqtt_ws_port=mqtt_ws_port,
            http_names=http_names,
            broker=broker,
            model=model_path,
            method=method,
            data=data,
            keep_days=keep_days,
            folders={} if read_only else _folders(sites, served),
            phones=None if phone_port is None else PhonePort(phone_host or LOOPBACK, phone_port, phone_url),
            influx=None if influx is None else parse_influx_url(influx),
            relays=relay_names(omlox, home_assistant),
        )
        while not stop.is_set():
            with Service(served, options) as service:
                ready = "ready: the page is at %s and the broker at %s"
                service.run(stop, partial(log.info, ready, service.page_url, service.link.address))
            served, options = [service.edited.get(site.id, site) for site in served], service.next_options


def _folders(paths: Sequence[Path], sites: Sequence["Site"]) -> dict[str, Path]:
    """A site whose file has another name than site.yaml may share its folder, and is left to be edited by hand."""
    named = [(site.id, path) for site, path in zip(sites, paths, strict=True)]
    return {name: p if p.is_dir() else p.parent for name, p in named if p.is_dir() or p.name == "site.yaml"}
