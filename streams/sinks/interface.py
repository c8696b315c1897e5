"""Defines the protocol through which outputs leave the pipelines.

The MQTT outbox and the staff page are sinks. To add your own, pass it to `Service`.
"""

from collections.abc import Sequence
from typing import Protocol

from aisleway.messages import Output


class Sink(Protocol):
    """A destination for every site's positions, events and analytics.

    Both methods are called on the pipelines' thread, so a sink that waits for a network needs a thread of its own.
    """

    def add(self, site: str, outputs: Sequence[Output]) -> None:
        """Accept the outputs of one or more ticks. It must return at once, and buffer only a bounded amount."""

    def flush(self) -> None:
        """Make the outputs so far durable, because a checkpoint follows and they will never be produced again.

        Raising OSError prevents that checkpoint.
        """
