"""The agent's two clocks.

A Pi has no battery-backed clock, so NTP may step its wall clock by years. Ages are therefore measured on a steady
(monotonic) clock.
"""

import time
import uuid
from pathlib import Path

_STEADY = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


class Clocks:
    """Reads the steady clock and the wall clock, and identifies the current boot."""

    def __init__(self) -> None:
        try:
            self.boot = Path("/proc/sys/kernel/random/boot_id").read_text()[:8]
            """The id of the current boot. Steady times with the same id can be compared, even across processes."""
        except OSError:
            self.boot = uuid.uuid4().hex[:8]
        self._started = self.steady()

    def steady(self) -> float:
        """Return seconds on a clock that is never set. On Linux it counts from the boot."""
        return time.clock_gettime(_STEADY)

    def wall(self) -> float:
        """Return the Unix time, which may jump."""
        return time.time()

    @property
    def uptime_s(self) -> float:
        """The time since this object was made, which is when the agent started."""
        return self.steady() - self._started
