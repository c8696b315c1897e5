"""The command `aisleway record`, which saves a broker's messages as a recording."""

import logging
from pathlib import Path

import click

from gateways.commands.numbers import FiniteFloatRange

log = logging.getLogger(__name__)


@click.command()
@click.option("--mqtt", "url", metavar="URL", required=True, help="The broker, as mqtt://host:1883.")
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    required=True,
    help="The file to write, gzipped if it ends in .gz.",
)
@click.option(
    "--topic",
    "filters",
    metavar="FILTER",
    multiple=True,
    help="A topic filter to record; by default all senders' topics of every site.",
)
@click.option(
    "--seconds", type=FiniteFloatRange(min=0, min_open=True), help="Stop after this long; by default at Ctrl-C."
)
@click.option("--force", is_flag=True, help="Overwrite the file if it exists.")
def record(url: str, out: Path, filters: tuple[str, ...], seconds: float | None, force: bool) -> None:
    """Save what a broker carries as a recording."""
    from aisleway.errors import InputError
    from aisleway.net.broker import parse_broker_url
    from gateways.formats.routing import subscriptions
    from gateways.recorder import record_messages
    from gateways.signals import stop_on_signals

    address = parse_broker_url(url)
    if out.is_file() and not force:
        raise InputError("exists already; name another file, or overwrite it with --force", out)
    wanted = filters or subscriptions()

    def log_ready() -> None:
        log.info("recording %s from %s; Ctrl-C ends it", ", ".join(wanted), address)

    with stop_on_signals() as stop:
        count = record_messages(address, wanted, out, stop, seconds, log_ready)
    log.log(logging.INFO if count else logging.WARNING, "wrote %d messages to %s", count, out)
