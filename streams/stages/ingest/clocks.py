"""Estimates the offset of each sender's clock from the arrival times of its messages.

Arrival minus a message's `t` is the sender's clock offset plus a delay. Delay is never negative, so the offset is the
minimum over a long window. A sudden change counts only once it has held steady for a few messages. That tells a clock
that was set from one wild time, and from a queue, which drains faster than real time.
"""

from msgspec import Struct

_WINDOW_S = 300.0
_TRUSTED_S = 0.3
"""The largest offset that is treated as zero, because it cannot be told from the network's delay."""
_STEP_S = 1.0
"""The difference between a sample and the present offset above which the sender's clock may have been set."""
_STEADY_S = 0.5
"""How closely later samples must agree with the first one to confirm that a clock was set."""
_CONFIRMING_MESSAGES = 3
_CONFIRMING_S = 2.0


class SenderClock(Struct, array_like=True, gc=False):
    """The running estimate of one sender's clock offset. A sample is a message's arrival minus its time, in seconds."""

    window_start: float
    lowest: float
    """The lowest sample since `window_start`."""
    lowest_before: float
    """The lowest sample of the previous window."""
    last_arrival: float
    step: float = 0.0
    """The first sample of a sudden change that is not confirmed yet."""
    step_since: float = 0.0
    step_messages: int = 0
    announced: float = 0.0
    """The offset that the last `clock` event reported."""

    @classmethod
    def first(cls, arrival: float, sent: float) -> "SenderClock":
        """Start a clock from a sender's first message."""
        return cls(arrival, arrival - sent, arrival - sent, arrival)

    @property
    def offset(self) -> float:
        """The seconds to add to the sender's times to get the pipeline's."""
        offset = self.lowest if self.lowest < self.lowest_before else self.lowest_before
        return offset if abs(offset) > _TRUSTED_S else 0.0

    def observe(self, arrival: float, sent: float) -> float:
        """Update the estimate from one message, and return the offset to add to that message's times."""
        self.last_arrival = arrival
        sample = arrival - sent
        least = self.lowest if self.lowest < self.lowest_before else self.lowest_before
        change = sample - least
        if -_STEP_S <= change <= _STEP_S:
            self.step_messages = 0
            if arrival - self.window_start > _WINDOW_S:
                self.window_start, self.lowest, self.lowest_before = arrival, sample, self.lowest
            elif sample < self.lowest:
                self.lowest = sample
            elif -_TRUSTED_S <= least <= _TRUSTED_S:
                return 0.0
            return self.offset
        if self.step_messages == 0 or abs(sample - self.step) > _STEADY_S:
            self.step, self.step_since, self.step_messages = sample, arrival, 0
        self.step_messages += 1
        if self.step_messages >= _CONFIRMING_MESSAGES and arrival - self.step_since >= _CONFIRMING_S:
            self.lowest = self.lowest_before = min(sample, self.step)
            self.window_start, self.step_messages = arrival, 0
        elif change < 0:
            return sample  # A message cannot have been sent after it arrived.
        return self.offset
