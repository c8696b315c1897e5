"""Saves a simulation's messages as a recording, with a truth file beside it."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from aisleway.errors import unwritable
from aisleway.files.recordings import open_recording, recording_line
from aisleway.site.truth import TruthRow, save_truth, truth_path
from gateways.simulator.simulation import SimulatedSecond

RECORDING_NAME = "shoppers.jsonl.gz"


def save_seconds(seconds: Iterable[SimulatedSecond], recording: Path) -> None:
    """Write a recording and the truth beside it, a second at a time."""
    try:
        with open_recording(recording) as file:

            def truth() -> Iterator[TruthRow]:
                for second in seconds:
                    file.write(b"".join(map(recording_line, second.messages)))
                    yield from second.truth

            save_truth(truth(), truth_path(recording))
    except OSError as error:
        raise unwritable(recording, error) from None
