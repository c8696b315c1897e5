"""The levels by which a track stage saves work under overload: fewer particles first, then fewer positions.

No level loses a reading.
"""

from typing import NamedTuple

from aisleway.messages import Event, event_id


class Degradation(NamedTuple):
    """How much work the track stage does at one level of overload."""

    particle_fraction: float
    """The fraction of the usual number of particles that is used."""
    every_s: int
    """The interval between a device's updates, each of which uses all its readings since the last.

    It must not exceed the track stage's `COAST_S`.
    """


LEVELS = (Degradation(1.0, 1), Degradation(0.5, 1), Degradation(0.25, 1), Degradation(0.25, 2), Degradation(0.25, 4))
"""The degradation at each level, from full effort at level 0 to the least."""


def overload_event(level: int, shard: int, tick: int) -> Event:
    """Return the event which announces that a shard has changed to this level. Level 0 gives `overload_over`."""
    kind, t, (share, every_s) = "overload" if level else "overload_over", float(tick), LEVELS[level]
    effort = f"{share:.0%} of the particles, and a position every {every_s} s"
    detail = f"overloaded: {effort}" if level else "back at full effort"
    return Event(event_id(kind, t, str(shard)), t, kind, detail=detail, value=float(level))
