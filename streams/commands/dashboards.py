"""The `aisleway dashboards` commands, which write Grafana's configuration to files or push it to a server."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from aisleway.errors import InputError, unwritable
from dashboards.grafana.panels import PLANS_URL
from streams.commands.options import sites_argument

if TYPE_CHECKING:
    from dashboards.grafana.sources import InfluxDataSource

influx_option = click.option(
    "--influx", metavar="URL", required=True, help="InfluxDB as Grafana reaches it, in the form that serve takes."
)
plans_option = click.option("--plans-url", metavar="URL", default=PLANS_URL, help="Where browsers find the plans.")


@click.group()
def dashboards() -> None:
    """Make Grafana's dashboards, alert rules and data sources."""


@dashboards.command()
@sites_argument
@click.option("--out", metavar="DIR", required=True, type=click.Path(file_okay=False, path_type=Path))
@influx_option
@plans_option
def write(sites: tuple[Path, ...], out: Path, influx: str, plans_url: str) -> None:
    """Write provisioning files, and the sites' plans as GeoJSON.

    No secret is written: Grafana reads it from its own environment.
    """
    from dashboards.grafana.files import write_files
    from streams.sinks.influx_address import PASSWORD_VARIABLE, TOKEN_VARIABLE
    from streams.startup.sites import load_sites

    source = _source(influx)
    variable = PASSWORD_VARIABLE if source.username else TOKEN_VARIABLE if source.secret else None
    try:
        written = write_files(
            out, load_sites(sites), source._replace(secret=variable and f"${variable}"), plans_url.rstrip("/")
        )
    except OSError as error:
        raise unwritable(out, error) from None
    click.echo(
        f"Wrote {len(written)} files. Give Grafana {out / 'provisioning'} as its provisioning folder, "
        f"and serve {out / 'plans'} as {plans_url}." + (f" Set {variable} for Grafana." if variable else "")
    )


@dashboards.command()
@click.option("--grafana", metavar="URL", required=True, help="Grafana's address, as http://host:3000.")
@influx_option
@plans_option
def push(grafana: str, influx: str, plans_url: str) -> None:
    """Send dashboards, alert rules and data sources to a running Grafana.

    This replaces what an earlier push sent. Grafana's API takes no files, so the plans still come from `write`.
    """
    try:
        from dashboards.grafana.push import push as send
    except ModuleNotFoundError as error:
        if error.name != "grafana_client":
            raise
        raise InputError('this needs the grafana extra: in the checkout, run pip install ".[grafana]"') from None
    for name in send(grafana, _source(influx), plans_url.rstrip("/")):
        click.echo(f"Pushed {name}.")


def _source(url: str) -> "InfluxDataSource":
    from dashboards.grafana.sources import InfluxDataSource
    from streams.sinks.influx_address import parse_influx_url

    address = parse_influx_url(url)
    return InfluxDataSource(
        address.server, address.database, address.for_totals.database, address.username, address.secret
    )
