"""The `aisleway init` command, which creates the folder of an empty site."""

import shlex
from pathlib import Path

import click

from aisleway.errors import InputError, unwritable


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--id", "site_id", show_default="the folder's name", help="The site's id in the topics.")
def init(folder: Path, site_id: str | None) -> None:
    """Start an empty site, to be drawn on the staff page."""
    from aisleway.site.folder import save_site, site_id_error
    from aisleway.site.plan import Plan
    from aisleway.site.records import Floor, Site

    name = (folder.resolve().name if site_id is None else site_id).strip()
    if cause := site_id_error(name):
        raise InputError(f"the site's id {cause}")
    try:
        for file in ("site.yaml", "anchors.csv", "floor-1.geojson"):
            if (folder / file).exists():
                raise InputError("exists already; name another folder", folder / file)
        save_site(Site(name.lower(), (Floor("1", Plan()),), name=name), folder)
    except OSError as error:
        raise unwritable(folder, error) from None
    click.echo(
        f"The site {name.lower()} is in {folder}. To draw it, run this and open the page:\n\n"
        f"  aisleway serve {shlex.quote(str(folder))} --data state\n\n"
        "For gateways on other machines, add --host 0.0.0.0. That needs a password in AISLEWAY_STAFF_PASSWORD for\n"
        "the page, and one in AISLEWAY_MQTT_PASSWORD for the gateways, which connect to mqtt://aisleway@THIS-HOST."
    )
