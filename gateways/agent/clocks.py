"""A Pi has no battery for its clock, which NTP may step by years. So ages are measured on one that is never set."""

import time
import uuid
from pathlib import Path

_STEADY = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


class Clocks:
    def __init__(self) -> None:
        try:
            self.boot = Path("/proc/sys/kernel/random/boot_id").read_text()[:8]
            """Steady times can be compared, even across processes, while this is the same."""
        except OSError:
            self.boot = uuid.uuid4().hex[:8]
        self._started = self.steady()

    def steady(self) -> float:
        return time.clock_gettime(_STEADY)

    def wall(self) -> float:
        return time.time()

    @property
    def uptime_s(self) -> float:
        return self.steady() - self._started
