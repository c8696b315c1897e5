"""What a link's earlier readings say of the worth of its latest."""

from aisleway.arrays import I8, Bool
from localizers.kernel import kernel
from localizers.particles.device import REMEMBERED_LINKS, REMEMBERED_VALUES
from localizers.particles.links import Links
from localizers.particles.settings import TrackerSettings

_TICK_MASK = 127
_LONGEST_AVERAGE_S = 5
_READINGS_PER_S = 0.5
"""What each second of a sender's average is worth."""


@kernel
def weigh_by_history(links: Links, recent_rssi: I8, surveyed: Bool, tick: int, settings: TrackerSettings) -> None:
    for k, source in enumerate(links.source):
        recent = recent_rssi[source % REMEMBERED_LINKS]
        if links.filtered[k]:  # It stands for the time since the last, and is from the middle of that.
            seconds = min((tick - recent[REMEMBERED_VALUES]) & _TICK_MASK, _LONGEST_AVERAGE_S)
            recent[REMEMBERED_VALUES] = tick & _TICK_MASK
            links.weight[k] *= max(_READINGS_PER_S * seconds, 0.8)
            links.age_s[k] += max(seconds - 1, 0) / 2
        elif recent[0] and not surveyed[source]:
            total = squares = 0
            for j in range(REMEMBERED_VALUES):
                total, squares = total + int(recent[j]), squares + int(recent[j]) ** 2
            if squares / REMEMBERED_VALUES - (total / REMEMBERED_VALUES) ** 2 < settings.steady_spread_db**2:
                links.weight[k] *= settings.steady_weight
