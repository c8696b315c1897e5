"""The `aisleway check` command, which validates a site and summarizes its floors."""

import logging
from pathlib import Path

import click

from streams.commands.options import model_option, site_argument

log = logging.getLogger(__name__)


@click.command()
@site_argument
@model_option
def check(site_path: Path, model_path: Path | None) -> None:
    """Report a site's errors and warnings.

    Exits with 1 if the site cannot be used.
    """
    from aisleway.errors import InputError
    from aisleway.pseudonyms import Pseudonyms
    from aisleway.site.folder import load_site
    from aisleway.site.warnings import site_warnings
    from localizers.methods import check_settings
    from localizers.radio_model import load_radio_model

    site = load_site(site_path)
    check_settings(site)
    surveyed = load_radio_model(site, model_path).sources.surveyed
    for warning in site_warnings(site):
        log.warning(warning)
    if site.privacy.pseudonyms:
        try:
            Pseudonyms(site)
        except InputError as error:  # The site itself is sound, and the key may be given to the service alone.
            log.warning("%s. Without it, serve, bridge and locate will not start", error)
    click.echo(f"{site.id} can be used")
    for floor in site.floors:
        anchors = sum(anchor.floor == floor.id for anchor in site.anchors)
        area = f"{floor.plan.outline.area:,.0f} m², " if floor.plan.outline else ""
        obstacles, zones = len(floor.plan.geometries("obstacle")), len(floor.plan.zones)
        click.echo(f"floor {floor.id}: {area}anchors: {anchors}, obstacles: {obstacles}, zones: {zones}")
    if model_path or site.model:
        click.echo(f"the model maps {surveyed.sum():,} sources")
