"""How much to ease off under overload. It reads no clock: a driver tells it of ticks and of the time that it has spent.

A driver is overloaded when it is behind, is not catching up, and is busy. Lag alone would mislead: one that reads a
backlog after an outage catches up by itself and must lose nothing, and a worker may only be waiting for another.
"""

import logging
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from streams.overload.degradation import LEVELS

log = logging.getLogger(__name__)

MAX_DEGRADATION = len(LEVELS) - 1
TOP_LEVEL = MAX_DEGRADATION + 4
"""Past the stages' own levels, each halves the input that is used. Decoding it is a cost that they cannot lower."""


@dataclass(frozen=True)
class OverloadSettings:
    window_s: float = 2.0
    """Of one judgement. It takes two to begin easing, so that no single pause does it."""
    behind_s: float = 2.0
    """From a tick's time until it is done. About 1 s is usual."""
    slow_pace: float = 0.8
    """Seconds by the clock for a second of ticks. Any faster works the lag off soon enough."""
    busy_share: float = 0.5
    """Well under 1, since a driver cannot time all that its libraries do."""
    calm_load: float = 0.65
    calm_s: float = 6.0
    """It keeps up with a load under `calm_load` for this long before a level is given back."""
    relapse_s: float = 60.0
    """Overload this soon after that shows that it was too early."""
    relief: float = 0.75
    """Then the next try waits until the load is this share of what it was, or else for `retry_s`."""
    retry_s: float = 600.0


class TimeSpent(NamedTuple):
    """A driver's clocks. Its work may be held up by other processes, or be done in other threads, so both count."""

    now: float
    working_s: float
    cpu_s: float


class _Try(NamedTuple):
    """A level was given back."""

    at: float
    load: float


class OverloadDetector:
    def __init__(self, settings: OverloadSettings | None = None) -> None:
        self.level = 0
        self.load = 0.0
        """Seconds of work for a second of ticks."""
        self._settings = settings or OverloadSettings()
        self._began: TimeSpent | None = None
        self._ticks: dict[Hashable, int] = {}
        self._moves: dict[Hashable, tuple[int, float]] = {}
        """For each stage that has moved in this window: by how many ticks, and its lag after the last."""
        self._was_strained = False
        self._calm_since = math.inf
        self._last_try = self._failed_try = _Try(-math.inf, 0.0)

    @property
    def degradation(self) -> int:
        """For the stages' `ease`."""
        return min(self.level, MAX_DEGRADATION)

    @property
    def kept_fraction(self) -> float:
        """Of the input."""
        return 0.5 ** (self.level - self.degradation)

    def record_tick(self, stage: Hashable, tick: int, now: float) -> None:
        """One of the driver's stages has done all up to this tick."""
        if (moved := tick - self._ticks.get(stage, tick)) > 0:
            self._moves[stage] = (self._moves.get(stage, (0, 0))[0] + moved, now - tick)
        self._ticks[stage] = tick

    def review(self, spent: TimeSpent) -> bool:
        """After `note`. Returns whether the level has changed."""
        began, before = self._began, self.level
        if began is not None and spent.now >= began.now:
            if spent.now - began.now < self._settings.window_s or not self._moves:
                return False
            moves, lags_s = zip(*self._moves.values(), strict=True)
            busy_s = max(spent.working_s - began.working_s, spent.cpu_s - began.cpu_s)
            ticks = sum(moves) / len(moves)
            self.load = busy_s / ticks
            self._judge(spent.now, max(lags_s), pace=(spent.now - began.now) / ticks)
        self._began, self._moves = spent, {}
        return self.level != before

    def _judge(self, now: float, lag_s: float, pace: float) -> None:
        settings = self._settings
        is_behind, busy_s = lag_s > settings.behind_s, settings.busy_share * pace
        is_strained = is_behind and pace > settings.slow_pace and self.load > busy_s
        is_calm = self.load < (busy_s / 2 if is_behind else settings.calm_load)
        self._calm_since = min(self._calm_since, now) if is_calm else math.inf
        if is_strained and self._was_strained and self.level < TOP_LEVEL:
            self._tighten(now, lag_s)
        elif self.level and now - self._calm_since >= settings.calm_s:
            failed = self._failed_try
            if self.load < settings.relief * failed.load or now - failed.at > settings.retry_s:
                self._relax(now)
        self._was_strained = is_strained

    def _tighten(self, now: float, lag_s: float) -> None:
        if now - self._last_try.at < self._settings.relapse_s:
            self._failed_try = self._last_try
        # No level does more than halve the load, so under a double one a single step cannot be enough.
        self.level = min(self.level + (2 if self.load > 2 * self._settings.slow_pace else 1), TOP_LEVEL)
        cause = f"{lag_s:.0f} s behind, and a second's input takes {self.load:.1f} s"
        log.warning("overloaded: %s; now at level %d of %d%s", cause, self.level, TOP_LEVEL, self._shedding())

    def _relax(self, now: float) -> None:
        self.level -= 1
        self._last_try, self._calm_since = _Try(now, self.load), now
        if self.level:
            log.info("the overload is easing: now at level %d of %d%s", self.level, TOP_LEVEL, self._shedding())
        else:
            log.info("the overload is over")

    def _shedding(self) -> str:
        return f", which sheds {1 - self.kept_fraction:.0%} of the input" if self.kept_fraction < 1 else ""
