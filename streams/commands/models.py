"""The `aisleway models` command, which lists the models that `serve` has learned, and goes back to an earlier one."""

import time
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

import click

from aisleway.errors import InputError
from streams.commands.options import site_argument

if TYPE_CHECKING:
    from aisleway.site.records import Site
    from streams.learning.shelf import ShelfIndex, ShelvedModel

_HEADINGS = ("Model", "Learned", "Walks", "Hours", "Floor", "Error", "Unlearned", "State")


@click.command()
@site_argument
@click.option(
    "--data",
    metavar="DIR",
    required=True,
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The folder that serve has as --data.",
)
@click.option("--back", is_flag=True, help="Go back one model, discard the sample, and pause learning for a day.")
def models(site_path: Path, data: Path, back: bool) -> None:
    """List the models that `serve` has learned for a site, or go back one, also while `serve` runs.

    Floor is the share of the floor that a model has mapped. Error is its estimated mean error, and Unlearned the same
    estimate with nothing learned.
    """
    from aisleway.site.folder import load_site
    from streams.learning.folder import LearningFolder
    from streams.learning.shelf import ModelShelf

    site = load_site(site_path)
    shelf = ModelShelf(LearningFolder.of_site(data, site.id))
    if site.learns and not shelf.folder.path.is_dir():
        raise InputError(f"holds no learning of the site {site.id}; give the folder that serve has as --data", data)
    index = shelf.go_back(time.time()) if back else shelf.read()
    if index.models:
        _print_table(site, index)
    in_force = index.in_force if site.calibration != "off" else None
    if in_force:
        click.echo(f"In force: model {in_force.number}, whose file is {shelf.model_path(in_force.number)}.")
    else:
        click.echo("In force: the configured model." + ("" if index.models else " No model has been learned yet."))
    if back:
        click.echo("A running serve takes it up within seconds. The sample of walks was discarded.")
    elif index.verdict:
        click.echo(f"Last decision: {index.verdict}")
    if not site.learns:
        click.echo(f"Learning is off, by `{'calibration' if site.learning else 'learning'}: off` in site.yaml.")
    elif index.paused_until > time.time():
        click.echo(f"Learning is paused until {_local(site, index.paused_until)}, so that going back is not undone.")


def _print_table(site: "Site", index: "ShelfIndex") -> None:
    """Print one line for each model on the shelf, the newest first."""
    rows = [_HEADINGS]
    for model in reversed(index.models):
        summary = model.summary
        figures = (f"{summary.walks:,}", f"{summary.seconds / 3600:.1f}", f"{summary.coverage:.0%}")
        errors = (f"{summary.error_m:.2f} m", f"{summary.unlearned_error_m:.2f} m")
        rows.append((str(model.number), _local(site, model.t), *figures, *errors, _state(site, index, model)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for *cells, state in rows:
        click.echo("  ".join((*map(str.rjust, cells, widths), state)))


def _state(site: "Site", index: "ShelfIndex", model: "ShelvedModel") -> str:
    if not index.is_usable(model):
        return model.withdrawn or "from another survey or layout"
    return "in force" if model is index.in_force and site.calibration != "off" else "kept"


def _local(site: "Site", t: float) -> str:
    return f"{datetime.fromtimestamp(t, ZoneInfo(site.timezone)):%Y-%m-%d %H:%M}"
