"""The `aisleway steps` command, which prints the steps that are detected in recordings."""

import sys
from pathlib import Path

import click

from streams.commands.options import recordings_argument


@click.command()
@recordings_argument
def steps(recordings: tuple[Path, ...]) -> None:
    """Print the steps that phones took in recordings, as JSON Lines.

    A step has a heading only where the phone knew north.
    """
    import msgspec

    from aisleway.console import progress
    from aisleway.files.recordings import recording_size
    from streams.offline.steps import recorded_steps

    encoder = msgspec.json.Encoder()
    with progress("Counting", recording_size(recordings)) as advance:
        for found in recorded_steps(recordings, advance):
            sys.stdout.buffer.write(encoder.encode_lines(found))
    sys.stdout.buffer.flush()
