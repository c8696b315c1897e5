"""The command `aisleway gateway`, which runs the gateway agent."""

import logging
import os
import socket
import sys
import threading
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from aisleway.ids import id_hash, normalize_id
from gateways.commands.numbers import FiniteFloatRange

if TYPE_CHECKING:
    from aisleway.messages import Reading
    from gateways.adverts.frames import Frame

log = logging.getLogger(__name__)


def _parse_id(_context: click.Context, _option: click.Parameter, spelling: str | None) -> str:
    """Normalize the `--id` option, which defaults to this machine's host name."""
    try:
        return normalize_id(socket.gethostname().partition(".")[0] if spelling is None else spelling)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


def _parse_site(_context: click.Context, _option: click.Parameter, spelling: str) -> str:
    """Check and normalize the `--site` option."""
    if not spelling.strip() or not spelling.isprintable():
        raise click.BadParameter("give the `id` from site.yaml")
    return spelling.strip().lower()


def _print_advert(stop: threading.Event, reading: "Reading", frame: "Frame | None") -> None:
    """Print a forwarded advert as a line of JSON, and stop the agent if standard output has been closed."""
    import msgspec

    line = {"id": reading.id, "mac": reading.mac, "rssi": reading.rssi} | msgspec.to_builtins(frame or {})
    try:
        click.echo(msgspec.json.encode(line))
    except BrokenPipeError:  # The reader has closed the pipe, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        stop.set()


@click.command(context_settings={"auto_envvar_prefix": "AISLEWAY_GATEWAY"})
@click.option("--site", metavar="ID", required=True, callback=_parse_site, help="The site's id, as in its site.yaml.")
@click.option("--mqtt", metavar="URL", required=True, help="The broker, as mqtt://host:1883 or mqtts://user@host.")
@click.option("--id", metavar="ID", callback=_parse_id, help="Its id in anchors.csv; by default this machine's name.")
@click.option("--radio", metavar="NAME", default="hci-socket:0", help="A Bumble transport, or bleak[:ADAPTER].")
@click.option("--mobile", is_flag=True, help="Run as a tracked device, as on a trolley, not as an anchor.")
@click.option(
    "--devices",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="More devices to forward, as a CSV file of id,key.",
)
@click.option(
    "--tx", metavar="DBM", type=click.IntRange(-100, -20), default=-59, help="The RSSI at 1 m that its adverts claim."
)
@click.option("--data", metavar="DIR", type=click.Path(path_type=Path), help="Where to spool unsent readings.")
@click.option("--spool-mb", metavar="N", type=click.IntRange(1), default=64, help="The spool's size limit, in MiB.")
@click.option(
    "--silence",
    metavar="SECONDS",
    type=FiniteFloatRange(min=1),
    default=60.0,
    help="Restart the radio after hearing nothing for this long.",
)
@click.option("--host", metavar="ADDRESS", default="127.0.0.1", help="Where /healthz and /metrics listen.")
@click.option(
    "--http-port", metavar="N", type=click.IntRange(0, 65535), default=9472, help="The port of /healthz and /metrics."
)
@click.option("--show", is_flag=True, help="Print each advert that is forwarded, decoded, as a line of JSON.")
def gateway(
    site: str,
    mqtt: str,
    id: str,
    radio: str,
    mobile: bool,
    devices: Path | None,
    tx: int,
    data: Path | None,
    spool_mb: int,
    silence: float,
    host: str,
    http_port: int,
    show: bool,
) -> None:
    """Make this machine a gateway: scan, advertise, and send readings to the broker.

    Each option can also be set by an environment variable, such as AISLEWAY_GATEWAY_SITE.
    """
    from gateways.signals import stop_on_signals

    with stop_on_signals() as stop:
        import asyncio

        from aisleway.files.spool import state_folder
        from aisleway.net.broker import parse_broker_url
        from aisleway.net.passwords import METRICS_VARIABLE, MetricsLogin, read_server_password
        from aisleway.net.ports import authority, listen, reachable_at
        from gateways.agent.agent import Agent
        from gateways.agent.device_list import load_device_list
        from gateways.agent.health import serving_health
        from gateways.agent.radio_factory import make_radio
        from gateways.agent.settings import AgentSettings

        login = MetricsLogin(read_server_password(METRICS_VARIABLE), host)
        settings = AgentSettings(site, id, mobile, tx, silence, spool_mb << 20)
        agent = Agent(
            settings,
            parse_broker_url(mqtt),
            make_radio(radio, settings.key, settings.advert_interval_s),
            # Each id has its own folder, so that spooled readings are never sent under another gateway's id.
            (data or state_folder()) / "gateway" / f"{id_hash(f'{site}/{id}'):016x}",
            load_device_list(devices) if devices else None,
            partial(_print_advert, stop) if show else None,
        )
        or_any_port = click.get_current_context().get_parameter_source("http_port") == ParameterSource.DEFAULT
        with (
            listen(host, http_port, "/healthz", "--http-port", or_any_port) as listener,
            serving_health(listener, agent.health, agent.metrics(), login),
        ):
            address, port = listener.getsockname()[:2]
            log.info("health is at http://%s/healthz", authority(reachable_at(address), port))
            asyncio.run(agent.run(stop))
