"""Decides which walks stay in a sample: the newest, but no more than a fair share of any one visitor's."""

from collections import defaultdict
from collections.abc import Iterable

from streams.learning.sampling.limits import SampleLimits
from streams.learning.sampling.open_walk import walk_bytes
from streams.learning.walks import Walk


def retained(walks: Iterable[Walk], limits: SampleLimits, since: float) -> list[Walk]:
    """Return the walks that began after `since` and fit within the limits, oldest first."""
    newest_first = sorted((w for w in walks if w.start > since), key=lambda w: (w.start, w.visitor), reverse=True)
    # A walk's cost is the fraction of the sample that it fills, in seconds or in bytes.
    costs = [max(w.seconds / limits.max_seconds, walk_bytes(w) / limits.max_bytes) for w in newest_first]
    share = _fair_share(newest_first, costs, limits.visitor_share)
    kept, total = [], 0.0
    used: defaultdict[int, float] = defaultdict(float)
    for walk, cost in zip(newest_first, costs, strict=True):
        if used[walk.visitor] and used[walk.visitor] + cost > share:
            continue
        if (total := total + cost) > 1:
            break
        used[walk.visitor] += cost
        kept.append(walk)
    return kept[::-1]


def _fair_share(walks: list[Walk], costs: list[float], least: float) -> float:
    """Return the fraction of the sample that one visitor may fill: an equal part, but no less than `least`.

    A visitor with less than `least` counts as part of one, so that a few passers-by take little from a site's only tag.
    """
    held: defaultdict[int, float] = defaultdict(float)
    for walk, cost in zip(walks, costs, strict=True):
        held[walk.visitor] += cost
    return max(least, 1 / max(1.0, sum(min(1.0, cost / least) for cost in held.values())))
