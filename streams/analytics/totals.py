"""Accumulates a site's totals for one quarter of an hour.

In every time zone a day begins on a quarter of an hour, so these totals add up to local days.
"""

from copy import copy
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from msgspec import Struct, field

from aisleway.analytics_messages import QUARTER_S, Totals, ZoneTotals
from aisleway.arrays import F64, I32, I64
from aisleway.site.records import Site

_CELL_BITS = 21
_HALF = 1 << (_CELL_BITS - 1)
_MASK = (1 << _CELL_BITS) - 1


class RunningTotals(Struct):
    """The sums so far for one quarter of an hour, from which the `Totals` message is made."""

    start: int = 0
    """The time at which the quarter begins. It covers the ticks after this one, up to and including its end."""
    is_news: bool = False
    """Whether the sums have changed since they were last published."""
    visitors: int = 0
    stays: int = 0
    stay_s: int = 0
    shopper_s: int = 0
    peak: int = 0
    zones: dict[str, ZoneTotals] = {}
    flows: dict[str, dict[str, int]] = {}
    shelves: dict[str, int] = {}
    floors: list[str] = []
    """Floor ids, in the order that cell keys encode."""
    cells: I64 = field(default_factory=lambda: np.empty(0, np.int64))
    """The keys of the heat map's occupied cells. A key packs a floor index, a column and a row."""
    cell_s: I64 = field(default_factory=lambda: np.empty(0, np.int64))
    """The seconds that shoppers have spent in each of `cells`."""
    unsorted: list[tuple[I64, int]] = []
    """The cell keys of each tick that is not merged into `cells` yet, with the seconds that the tick stands for."""

    def covers(self, tick: int) -> bool:
        """Return whether `tick` belongs to this quarter."""
        return self.start < tick <= self.start + QUARTER_S

    def zone(self, name: str) -> ZoneTotals:
        """Return a zone's totals for the caller to update, and mark the sums as changed."""
        self.is_news = True
        return self.zones.get(name) or self.zones.setdefault(name, ZoneTotals())

    def add_flow(self, origin: str, goal: str) -> None:
        """Count one shopper's move from the zone `origin` to the zone `goal`."""
        goals = self.flows.setdefault(origin, {})
        goals[goal] = goals.get(goal, 0) + 1

    def add_presence(self, floor: I32, x: F64, y: F64, cell_m: float, elapsed_s: int) -> None:
        """Add one tick's shoppers, given by their positions, to the time spent, the peak and the heat map."""
        self.is_news = True
        self.shopper_s += len(floor) * elapsed_s
        self.peak = max(self.peak, len(floor))
        column, row = ((np.floor(metres / cell_m).astype(np.int64) + _HALF) & _MASK for metres in (x, y))
        self.unsorted.append(((floor.astype(np.int64) << _CELL_BITS | column) << _CELL_BITS | row, elapsed_s))

    def renumber(self, floors: list[str]) -> None:
        """Re-encode the cell keys for a new list of floors. The heat map of a floor that is gone is dropped."""
        self._merge_heat()
        indices = np.array([floors.index(name) if name in floors else -1 for name in self.floors], np.int64)
        floor = indices[self.cells >> 2 * _CELL_BITS]
        cells = floor << 2 * _CELL_BITS | self.cells & ((1 << 2 * _CELL_BITS) - 1)
        self.floors, self.cells, self.cell_s = floors, cells[floor >= 0], self.cell_s[floor >= 0]

    def totals(self, site: Site, zone_names: list[str], cell_m: float, tick: int) -> Totals:
        """Return the sums up to `tick` as a message, and mark them as published."""
        self.is_news = False
        self._merge_heat()
        x, y = (((self.cells >> shift & _MASK) - _HALF + 0.5) * cell_m for shift in (_CELL_BITS, 0))
        heat = {}
        for i, name in enumerate(self.floors):
            if (here := self.cells >> 2 * _CELL_BITS == i).any():
                heat[name] = list(zip(x[here].tolist(), y[here].tolist(), self.cell_s[here].tolist(), strict=True))
        local = datetime.fromtimestamp(self.start, ZoneInfo(site.timezone))
        return Totals(
            t=float(self.start),
            until=float(min(tick, self.start + QUARTER_S)),
            day=local.date().isoformat(),
            hour=local.hour,
            visitors=self.visitors,
            stays=self.stays,
            stay_s=self.stay_s,
            shopper_s=self.shopper_s,
            peak=self.peak,
            zones={name: copy(self.zones.get(name, ZoneTotals())) for name in zone_names if name not in site.doors},
            tills=[name for name in zone_names if name in site.tills],
            flows=sorted((origin, goal, n) for origin, goals in self.flows.items() for goal, n in goals.items()),
            shelves=dict(sorted(self.shelves.items())),
            cell_m=cell_m,
            heat=heat,
        )

    def _merge_heat(self) -> None:
        cells = np.concatenate([self.cells, *(cells for cells, _ in self.unsorted)])
        seconds = np.concatenate([self.cell_s, *(np.full(len(cells), seconds) for cells, seconds in self.unsorted)])
        self.cells, indices = np.unique(cells, return_inverse=True)
        self.cell_s, self.unsorted = np.bincount(indices, seconds, len(self.cells)).astype(np.int64), []
