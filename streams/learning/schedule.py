"""Decides when a site's learner should run, from the time and from how much has been sampled. It reads no clock."""

from dataclasses import dataclass

from streams.learning.sampling import SampleLimits


@dataclass(frozen=True)
class ScheduleSettings:
    """How soon and how often the learner runs."""

    first_after_s: float = 600
    """The wait from the first walk to the first run. It is short, since the first model gains the most."""
    every_s: float = 1200
    """The shortest interval between later runs. A busy store renews its whole sample in about this time."""
    min_new_s: float = 300
    """The seconds of new walks that a run needs."""
    min_new_share: float = 0.1
    """The fraction of the sample that must be new, so that a quiet site does not learn from the same walks all day."""
    at_least_every_s: float = 6 * 3600
    """The interval after which `min_new_s` is enough, whatever its share."""


class LearningSchedule:
    """Says when enough new walks have come for another run. `recorded_s` is always `WalkSampler.recorded_s`."""

    def __init__(
        self, settings: ScheduleSettings, max_seconds: float = SampleLimits.max_seconds, learned_s: int = 0
    ) -> None:
        """`max_seconds` bounds the sample, and `learned_s` is the part of `recorded_s` that earlier runs have seen."""
        self._settings, self._max_seconds, self._learned_s = settings, max_seconds, learned_s
        self._wait_s = settings.first_after_s
        self._since: float | None = None

    def is_due(self, now: float, recorded_s: int) -> bool:
        """Return whether a run should start. Call it regularly, since the first wait begins when it sees a walk."""
        settings, new_s = self._settings, recorded_s - self._learned_s
        if new_s <= 0:
            return False
        if self._since is None or self._since > now:  # The clock may have been set back.
            self._since = now
        waited_s = now - self._since
        has_share = new_s >= settings.min_new_share * min(recorded_s, self._max_seconds)
        is_enough = new_s >= settings.min_new_s and (has_share or waited_s >= settings.at_least_every_s)
        return is_enough and waited_s >= self._wait_s

    def record_run(self, now: float, recorded_s: int) -> None:
        """Note that a run has started. Its walks are no longer new, whatever comes of it."""
        self._since, self._learned_s, self._wait_s = now, recorded_s, self._settings.every_s
