"""Makes up some hours of history for the demo.

The totals come from simulated shoppers' true paths, since simulating the radio and tracking them would take too long.
"""

import math
import threading
from collections import defaultdict

import numpy as np

from aisleway.analytics_messages import QUARTER_S, Totals
from aisleway.messages import Position
from aisleway.site.records import Site
from dashboards.history.sink import HistorySink
from gateways.simulator.shoppers import shopper_walks
from streams.analytics.stage import Analytics

_LENGTH_S = 6 * 3600
_STEP_S = 5
_MAX_SHOPPERS = 100
_RUSH_EVERY_S = 4 * 3600


def fill_history(history: HistorySink, site: Site, shoppers: int, now: float, stop: threading.Event) -> None:
    """Add six hours of simulated totals to `history`, or less if `stop` is set.

    They end where the current quarter of an hour begins, since that one belongs to the live run.
    """
    end = int(now) // QUARTER_S * QUARTER_S
    start, random, analytics = end - _LENGTH_S, np.random.default_rng(0), Analytics(site)
    walks = shopper_walks(site, min(shoppers, _MAX_SHOPPERS), start, seed=1)
    positions: defaultdict[int, list[Position]] = defaultdict(list)
    gone: defaultdict[int, dict[str, int]] = defaultdict(dict)
    walk = next(walks)
    for tick in range(start + _STEP_S, end + 1, _STEP_S):
        while walk.start <= tick:
            ticks = range(tick, int(walk.end), _STEP_S)
            if ticks and random.random() < 0.65 + 0.35 * math.cos(2 * math.pi * (end - tick) / _RUSH_EVERY_S):
                for t, x, y in zip(ticks, *(c.tolist() for c in walk.at(np.array(ticks, np.float64))), strict=True):
                    positions[t].append(Position(t, walk.device, walk.floors[0], x, y, 0.1))
                gone[ticks[-1] + _STEP_S][walk.device] = ticks[-1]
            walk = next(walks)
        outputs = analytics.step(tick, positions.pop(tick, []), gone.pop(tick, {}))
        if tick % QUARTER_S == 0:
            history.add(site.id, [output for output in outputs if isinstance(output, Totals)])
        if stop.is_set():
            return
