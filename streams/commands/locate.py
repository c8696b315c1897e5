"""The `aisleway locate` command, which runs the pipeline on recordings and prints the positions."""

import sys
from pathlib import Path
from typing import IO

import click

from aisleway.garbage_collection import raise_gc_thresholds
from streams.commands.options import (
    method_option,
    model_option,
    recordings_argument,
    seed_option,
    site_argument,
    smooth_option,
)


@click.command()
@site_argument
@recordings_argument
@model_option
@method_option
@seed_option
@smooth_option
@click.option("--events", type=click.File("wb"), help="Also write events and models to this file, as JSON Lines.")
def locate(
    site_path: Path,
    recordings: tuple[Path, ...],
    model_path: Path | None,
    method: str,
    seed: int,
    smooth: bool,
    events: IO[bytes] | None,
) -> None:
    """Print the positions in recordings, as JSON Lines.

    They come from the same stages that run live. No truth is read.
    """
    raise_gc_thresholds()
    import msgspec

    from aisleway.console import progress
    from aisleway.files.recordings import recording_size
    from aisleway.messages import Position
    from aisleway.site.folder import load_site
    from localizers.methods import require_steps
    from localizers.radio_model import load_radio_model
    from streams.offline.evaluate import has_motion
    from streams.offline.locate import log_tally, run_recordings
    from streams.offline.smooth import smoothed_pipeline
    from streams.pipeline import Pipeline

    site = load_site(site_path)
    size = recording_size(recordings)
    setup = (site, load_radio_model(site, model_path), method, seed)
    pipeline = smoothed_pipeline(*setup, recordings) if smooth else Pipeline(*setup)
    require_steps(method, lambda: has_motion(site, recordings))
    encoder = msgspec.json.Encoder()
    with progress("Locating", size) as advance:
        for outputs in run_recordings(pipeline, recordings, advance):
            sys.stdout.buffer.write(encoder.encode_lines([o for o in outputs if isinstance(o, Position)]))
            if events:
                events.write(encoder.encode_lines([o for o in outputs if not isinstance(o, Position)]))
    sys.stdout.buffer.flush()
    log_tally(pipeline)
