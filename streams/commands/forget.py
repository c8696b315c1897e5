"""The `aisleway forget` command, which erases one device from the stored history."""

from pathlib import Path

import click

from aisleway.errors import InputError
from aisleway.ids import normalize_id

_WHAT_STAYS = """
Totals and learned models stay: they name no device. A device that is still heard is recorded anew.
This command does not reach:
  Checkpoints   They drop a device about ten minutes after it has left, while `serve` or the workers run.
  Spools        Points that wait for InfluxDB are written later; run this again then. Gateways have spools too.
  Kafka         Its topics drop records after about a day.
  InfluxDB 3    It cannot delete points. Its retention period removes them.
  Files         Recordings, surveys, exports, backups, and what was set aside as rejected or unusable: delete them."""
"""The notice printed after erasing, which lists where a device's data may remain."""


@click.command()
@click.argument("device")
@click.argument("sites", metavar="[SITE]...", nargs=-1, type=click.Path(path_type=Path))
@click.option(
    "--data",
    metavar="DIR",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The folder that serve has as --data.",
)
@click.option("--influx", metavar="URL", help="InfluxDB, in the form that serve takes.")
def forget(device: str, sites: tuple[Path, ...], data: Path | None, influx: str | None) -> None:
    """Erase one device from the history of every site, also while `serve` runs.

    The sample of walks that `serve` learns from holds no ids, so all of it is discarded.

    Name each SITE that uses pseudonyms, and give their key, so that the device's pseudonyms are erased too.
    """
    from aisleway.site.folder import load_site
    from streams.sinks.erasure import forget_device
    from streams.sinks.influx_address import parse_influx_url

    if data is None and influx is None:
        raise click.UsageError("say where the history is: --data DIR, --influx URL or both, as for serve")
    try:
        device = normalize_id(device)
    except ValueError as error:
        raise InputError(f"that is no device: {error}") from None
    address = None if influx is None else parse_influx_url(influx)
    loaded = [load_site(site) for site in sites]
    failures = _discard_samples(data) if data else []
    failures += forget_device(device, loaded, data, address, click.echo)
    click.echo(_WHAT_STAYS)
    if failures:
        raise InputError("not everything was erased; mend this, and run it again:\n  " + "\n  ".join(failures))


def _discard_samples(data: Path) -> list[str]:
    """Discard every site's sample of walks, and return a message for each failure."""
    from streams.learning.folder import LearningFolder

    try:
        folders = LearningFolder.all_in(data)
    except InputError as error:
        return [str(error)]
    failures = []
    for folder in folders:
        try:
            with folder.locked():
                folder.discard_sample()
            click.echo(f"{folder.path}: discarded the whole sample of walks, which holds no ids to choose by.")
        except InputError as error:
            failures.append(str(error))
    return failures
