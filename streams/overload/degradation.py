"""What a track stage gives up under overload, in order: particles first, then positions. It loses no reading."""

from typing import NamedTuple

from aisleway.messages import Event, event_id


class Degradation(NamedTuple):
    particle_share: float
    every_s: int
    """Devices are stepped this often, with all their readings since. It stays within `track.COAST_S`."""


LEVELS = (Degradation(1.0, 1), Degradation(0.5, 1), Degradation(0.25, 1), Degradation(0.25, 2), Degradation(0.25, 4))


def overload_event(level: int, shard: int, tick: int) -> Event:
    kind, t, (share, every_s) = "overload" if level else "overload_over", float(tick), LEVELS[level]
    effort = f"{share:.0%} of the particles, and a position every {every_s} s"
    detail = f"overloaded: {effort}" if level else "back at full effort"
    return Event(event_id(kind, t, str(shard)), t, kind, detail=detail, value=float(level))
