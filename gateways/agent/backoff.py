"""Exponential back-off with jitter, for retrying the broker or the radio."""

import random


class Backoff:
    """Gives the pauses between retries, which double from `first_s` up to `longest_s`."""

    def __init__(self, first_s: float, longest_s: float) -> None:
        self._first_s = self._next_s = first_s
        self._longest_s = longest_s

    def pause_s(self) -> float:
        """Return the next pause, randomly shortened by up to half so that a fleet does not retry all at once."""
        pause_s, self._next_s = self._next_s, min(2 * self._next_s, self._longest_s)
        return pause_s * random.uniform(0.5, 1.0)

    def reset(self) -> None:
        self._next_s = self._first_s
