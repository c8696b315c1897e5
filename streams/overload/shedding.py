"""The last resort under overload: using only a share of the input, drawn by lot so that no sender is favoured."""

import numpy as np

from aisleway.messages import Message
from gateways.formats.routing import format_of
from gateways.formats.statuses import Statuses
from streams.stages.records import IngestBatch

SHED_READINGS = "reading/ignored/overload"
SHED_MOTIONS = "message/ignored/overload"


class LoadShedder:
    def __init__(self) -> None:
        self.messages = 0
        """Those that `sheds` has turned away."""
        self._random = np.random.default_rng(0)

    def sheds(self, message: Message, kept_share: float) -> bool:
        """For a driver that has the messages themselves. A gateway's status is said once, and so is always kept."""
        if self._random.random() < kept_share or isinstance(format_of(message.topic), Statuses):
            return False
        self.messages += 1
        return True

    def thin(self, batch: IngestBatch, kept_share: float) -> None:
        """For a driver that gets batches. What is taken out goes into the batch's tally."""
        readings, motions = len(batch.readings), len(batch.motions)
        batch.readings = batch.readings.take(self._random.random(readings) < kept_share)
        batch.motions = [motion for motion in batch.motions if self._random.random() < kept_share]
        batch.tally[SHED_READINGS] = readings - len(batch.readings)
        batch.tally[SHED_MOTIONS] = motions - len(batch.motions)
