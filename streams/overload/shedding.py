"""Load shedding, the last resort under overload: input is dropped at random, so that no sender is favoured."""

import numpy as np

from aisleway.messages import Message
from gateways.formats.routing import format_of_topic
from gateways.formats.statuses import StatusFormat
from streams.stages.records import IngestBatch

SHED_READINGS = "reading/ignored/overload"
"""The tally key that counts the readings that were shed."""
SHED_MOTIONS = "message/ignored/overload"
"""The tally key that counts the `imu` and `steps` messages that were shed."""


class LoadShedder:
    """Drops a random part of the input: whole messages in `serve`, and rows of a batch in a worker."""

    def __init__(self) -> None:
        self.messages = 0
        """The number of messages that `should_shed` has chosen to drop."""
        self._random = np.random.default_rng(0)

    def should_shed(self, message: Message, kept_fraction: float) -> bool:
        """Return whether to drop this message. A gateway's status is always kept, since it is sent only once."""
        if self._random.random() < kept_fraction or isinstance(format_of_topic(message.topic), StatusFormat):
            return False
        self.messages += 1
        return True

    def thin(self, batch: IngestBatch, kept_fraction: float) -> None:
        """Remove readings and motion messages from the batch at random, and count them in its tally."""
        readings, motions = len(batch.readings), len(batch.motions)
        batch.readings = batch.readings.take(self._random.random(readings) < kept_fraction)
        batch.motions = [motion for motion in batch.motions if self._random.random() < kept_fraction]
        batch.tally[SHED_READINGS] = readings - len(batch.readings)
        batch.tally[SHED_MOTIONS] = motions - len(batch.motions)
