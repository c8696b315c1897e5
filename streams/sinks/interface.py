"""Where outputs go. The broker and the staff page are sinks; a further one is handed to `Service`."""

from collections.abc import Sequence
from typing import Protocol

from aisleway.messages import Output


class Sink(Protocol):
    """Both methods are called on the pipelines' thread, so a sink that waits for a network needs its own."""

    def add(self, site: str, outputs: Sequence[Output]) -> None:
        """Take the outputs of one or more ticks, at once and into bounded memory."""

    def flush(self) -> None:
        """A checkpoint is about to be saved, after which these outputs are never made again. OSError stops it."""
