"""Detects overload and chooses the overload level. It reads no clock: a driver reports its ticks and its time spent.

A driver is overloaded when it is behind, is not catching up, and is busy. Lag alone would mislead: a driver that reads
a backlog after an outage catches up by itself and must lose nothing, and a worker may only be waiting for another.
"""

import logging
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from streams.stages.track.degradation import LEVELS

log = logging.getLogger(__name__)

MAX_DEGRADATION = len(LEVELS) - 1
"""The highest overload level that only degrades the track stage, and sheds no input."""
TOP_LEVEL = MAX_DEGRADATION + 4
"""The highest overload level.

Each level above `MAX_DEGRADATION` halves the input that is kept, since degradation cannot lower the cost of decoding
it.
"""


@dataclass(frozen=True)
class OverloadSettings:
    """The thresholds at which the overload level is raised and lowered."""

    window_s: float = 2.0
    """The length of one measuring window. Raising the level takes two in a row, so that no single pause does it."""
    max_lag_s: float = 2.0
    """The lag, from a tick's time until it is done, above which a driver is behind. About 1 s is usual."""
    slow_pace: float = 0.8
    """The wall-clock seconds per tick above which a driver is not catching up soon enough."""
    busy_share: float = 0.5
    """The fraction of wall-clock time spent working above which a driver is busy.

    It is well under 1, since a driver cannot time all that its libraries do.
    """
    calm_load: float = 0.65
    """The load, in seconds of work per tick, under which a driver that keeps up is calm."""
    calm_s: float = 6.0
    """How long a driver must stay calm before the level is lowered by one."""
    relapse_s: float = 60.0
    """The time after lowering the level within which new overload shows that it was lowered too early."""
    retry_load_fraction: float = 0.75
    """The fraction of its earlier value to which the load must fall before a failed lowering is tried again."""
    retry_s: float = 600.0
    """The time after which a failed lowering is tried again even if the load has not fallen."""


class TimeSpent(NamedTuple):
    """A snapshot of a driver's wall clock, and of its total working time and CPU time.

    Whichever total grew more counts as busy time, since work may be delayed by other processes or done in other
    threads.
    """

    now: float
    working_s: float
    cpu_s: float


class _StepDown(NamedTuple):
    """The time at which the level was lowered, and the load at that time."""

    at: float
    load: float


class OverloadDetector:
    """Chooses a driver's overload level from its lag and load.

    The driver calls `record_tick` as its stages advance, and then `evaluate`. When the level changes, it applies
    `degradation` and `kept_fraction`.
    """

    def __init__(self, settings: OverloadSettings | None = None) -> None:
        self.level = 0
        """The current overload level, from 0 (full effort) to `TOP_LEVEL`."""
        self.load = 0.0
        """The seconds of work per tick in the last window. Above 1, the driver cannot keep up."""
        self._settings = settings or OverloadSettings()
        self._window_start: TimeSpent | None = None
        self._ticks: dict[Hashable, int] = {}
        self._progress: dict[Hashable, tuple[int, float]] = {}
        """For each stage that has advanced in this window, the number of ticks it advanced and its latest lag."""
        self._was_overloaded = False
        self._calm_since = math.inf
        self._last_step_down = self._failed_step_down = _StepDown(-math.inf, 0.0)

    @property
    def degradation(self) -> int:
        """The level to pass to the track stages' `degrade`."""
        return min(self.level, MAX_DEGRADATION)

    @property
    def kept_fraction(self) -> float:
        """The fraction of input that is kept while shedding load. It is 1 when nothing is shed."""
        return 0.5 ** (self.level - self.degradation)

    def record_tick(self, stage: Hashable, tick: int, now: float) -> None:
        """Record that one of the driver's stages has finished every tick up to and including this one."""
        if (advanced := tick - self._ticks.get(stage, tick)) > 0:
            self._progress[stage] = (self._progress.get(stage, (0, 0))[0] + advanced, now - tick)
        self._ticks[stage] = tick

    def evaluate(self, spent: TimeSpent) -> bool:
        """Adjust the level if a window has ended, and return whether it changed. Call this after `record_tick`."""
        start, before = self._window_start, self.level
        if start is not None and spent.now >= start.now:
            if spent.now - start.now < self._settings.window_s or not self._progress:
                return False
            advances, lags_s = zip(*self._progress.values(), strict=True)
            busy_s = max(spent.working_s - start.working_s, spent.cpu_s - start.cpu_s)
            ticks = sum(advances) / len(advances)
            self.load = busy_s / ticks
            self._adjust_level(spent.now, max(lags_s), pace=(spent.now - start.now) / ticks)
        self._window_start, self._progress = spent, {}
        return self.level != before

    def _adjust_level(self, now: float, lag_s: float, pace: float) -> None:
        settings = self._settings
        is_behind, busy_s = lag_s > settings.max_lag_s, settings.busy_share * pace
        is_overloaded = is_behind and pace > settings.slow_pace and self.load > busy_s
        is_calm = self.load < (busy_s / 2 if is_behind else settings.calm_load)
        self._calm_since = min(self._calm_since, now) if is_calm else math.inf
        if is_overloaded and self._was_overloaded and self.level < TOP_LEVEL:
            self._raise_level(now, lag_s)
        elif self.level and now - self._calm_since >= settings.calm_s:
            failed = self._failed_step_down
            if self.load < settings.retry_load_fraction * failed.load or now - failed.at > settings.retry_s:
                self._lower_level(now)
        self._was_overloaded = is_overloaded

    def _raise_level(self, now: float, lag_s: float) -> None:
        if now - self._last_step_down.at < self._settings.relapse_s:
            self._failed_step_down = self._last_step_down
        # One level at best halves the load, so a load of over twice the limit needs two levels at once.
        self.level = min(self.level + (2 if self.load > 2 * self._settings.slow_pace else 1), TOP_LEVEL)
        cause = f"{lag_s:.0f} s behind, and a second's input takes {self.load:.1f} s"
        log.warning("overloaded: %s; now at level %d of %d%s", cause, self.level, TOP_LEVEL, self._shedding_text())

    def _lower_level(self, now: float) -> None:
        self.level -= 1
        self._last_step_down, self._calm_since = _StepDown(now, self.load), now
        if self.level:
            log.info(
                "the overload is decreasing: now at level %d of %d%s", self.level, TOP_LEVEL, self._shedding_text()
            )
        else:
            log.info("the overload is over")

    def _shedding_text(self) -> str:
        return f", which sheds {1 - self.kept_fraction:.0%} of the input" if self.kept_fraction < 1 else ""
