"""The command `aisleway replay`, which publishes recordings to a broker as if they were live."""

import logging
import time
from pathlib import Path

import click

from gateways.commands.numbers import FiniteFloatRange

log = logging.getLogger(__name__)

_MAX_WARNINGS = 5


@click.command()
@click.argument("recordings", metavar="RECORDING...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--mqtt", "url", metavar="URL", required=True, help="The broker, as mqtt://host:1883.")
@click.option(
    "--max-gap", type=FiniteFloatRange(min=1), default=60.0, help="Shorten a longer silence to this many seconds."
)
def replay(recordings: tuple[Path, ...], url: str, max_gap: float) -> None:
    """Publish recordings at their own pace, with all times shifted to now.

    The shift is a whole number of seconds. It is printed, so that a truth file can be shifted too.
    """
    from aisleway.console import progress
    from aisleway.files.recordings import read_recordings, recording_size
    from aisleway.net.broker import parse_broker_url
    from gateways.publisher import publishing
    from gateways.signals import stop_on_signals
    from gateways.time_shift import shift_messages

    def log_shift(shift_s: int, since: float) -> None:
        log.info("shift: %d s, from recorded time %.3f", shift_s, since)

    address = parse_broker_url(url)
    size = recording_size(recordings)
    skipped = 0
    with stop_on_signals() as stop, publishing(address, stop) as publisher, progress("Replaying", size) as advance:
        for message in shift_messages(read_recordings(recordings, advance), time.time, max_gap, log_shift):
            try:
                if not publisher.publish_at(message.arrival, message.topic, message.payload):
                    break
            except ValueError as error:
                skipped += 1
                if skipped <= _MAX_WARNINGS:
                    log.warning("skipped a message on the topic %r: %s", message.topic[:200], error)
    log.info(
        "%s %d messages to %s%s",
        "stopped after" if stop.is_set() else "published",
        publisher.acknowledged,
        address,
        f", and skipped {skipped}" if skipped else "",
    )
