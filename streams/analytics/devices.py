"""Holds the analytics' table of present devices, and the rules by which a device changes its area or stops."""

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from aisleway.arrays import F64, I32, I64
from aisleway.messages import Position
from aisleway.site.records import GROUPS, Site
from streams.analytics.areas import Areas
from streams.analytics.border_bias import BorderBiasCorrector
from streams.analytics.settings import AnalyticsSettings

SHOPPER, TROLLEY, STAFF = range(len(GROUPS))

_COLUMNS = {
    # The tick of the latest position, or -1 if the row is free, and that position.
    "seen": np.int64, "floor": np.int32, "x": np.float64, "y": np.float64,
    "group": np.int32,
    # The moving average of the device's recent positions.
    "mean_x": np.float64, "mean_y": np.float64,
    # The area that the device is counted in, or -1, and the tick after it was last seen there.
    "area": np.int32, "away_since": np.int64,
    # The area that its latest positions lie in, and the tick since which they have.
    "next_area": np.int32, "next_since": np.int64,
    # The first and last tick of its standing near a till without being in the queue.
    "tail_since": np.int64, "tail_last": np.int64,
    # The tick since which it has stayed near one point, that point, and whether the stop has been reported.
    "still_since": np.int64, "still_x": np.float64, "still_y": np.float64, "stop_told": np.bool_,
}  # fmt: skip


class TickPositions(NamedTuple):
    """One tick's positions as arrays. `row` is each device's row in the `DeviceTable`."""

    row: I32
    floor: I32
    x: F64
    y: F64
    accuracy: F64


class AreaChanges(NamedTuple):
    """The devices that changed their area in one tick, by row, each with its new area."""

    row: I32
    area: I32
    left: I64
    """The tick at which each device left its previous area."""
    came: I64
    """The tick at which each device entered its new area."""


class DeviceTable(Struct):
    """The state of every present device, as arrays with one row per device. Rows are reused once released."""

    rows: dict[str, int] = {}
    names: list[str] = []
    free: list[int] = []
    columns: dict[str, np.ndarray] = field(default_factory=lambda: {n: np.empty(0, t) for n, t in _COLUMNS.items()})

    def record_positions(self, site: Site, tick: int, positions: Sequence[Position]) -> tuple[TickPositions, list[str]]:
        """Store one tick's positions. Return them as arrays, with the ids of the devices that are new."""
        names = list(map(attrgetter("device"), positions))
        new = sorted(set(names) - self.rows.keys())
        for name in new:
            self._admit(name, GROUPS.index(site.group_of(name)), tick)
        count, floors = len(names), {floor.id: i for i, floor in enumerate(site.floors)}
        row = np.fromiter(map(self.rows.__getitem__, names), np.int32, count)
        floor = np.array([floors.get(position.floor, 0) for position in positions], np.int32)
        x, y, accuracy = (np.fromiter(map(attrgetter(n), positions), np.float64, count) for n in ("x", "y", "accuracy"))
        columns = self.columns
        if (changed_floor := columns["floor"][row] != floor).any():
            for name, value in (("mean_x", x), ("mean_y", y), ("still_x", np.full(count, np.inf))):
                columns[name][row[changed_floor]] = value[changed_floor]
        columns["seen"][row], columns["floor"][row], columns["x"][row], columns["y"][row] = tick, floor, x, y
        return TickPositions(row, floor, x, y, accuracy), new

    def update_areas(
        self,
        areas: Areas,
        corrector: BorderBiasCorrector,
        seen: TickPositions,
        tick: int,
        elapsed_s: int,
        settings: AnalyticsSettings,
    ) -> AreaChanges:
        """Update each device's area from this tick's positions, and return the changes.

        A device changes its area once it has been in another for a while, and either walked there or is far inside. So
        the error of a device that stands on a border changes nothing. A change is dated back to the crossing. A device
        joins a till's queue by standing in or beside the till, never by walking past. If it stood nearby just before,
        its wait is dated from when it stopped there.
        """
        columns = self.columns
        row, floor, x, y, accuracy = seen
        lead_x, lead_y = x - columns["mean_x"][row], y - columns["mean_y"][row]
        smoothing = 1 - np.exp(-elapsed_s / settings.memory_s)
        columns["mean_x"][row] += smoothing * lead_x
        columns["mean_y"][row] += smoothing * lead_y
        is_walking = np.hypot(lead_x, lead_y) >= np.maximum(settings.walking_m, settings.walking_share * accuracy)
        x, y = corrector.correct(floor, x, y, lead_x, lead_y)

        area = columns["area"][row]
        raw_area, away = area.copy(), np.flatnonzero(~areas.contains(area, floor, x, y))
        if len(away):
            raw_area[away] = areas.at(floor[away], x[away], y[away])
        if areas.is_till.any() and len(idle := np.flatnonzero(~is_walking & ~areas.is_till[raw_area])):
            idle = idle[raw_area[idle] == floor[idle]]
            till, apart_m = areas.till_near(floor[idle], x[idle], y[idle], settings.queue_tail_m)
            is_queuing = apart_m <= settings.queue_reach_m
            raw_area[idle[is_queuing]] = till[is_queuing]
            waiting = row[idle[(till >= 0) & ~areas.is_till[area[idle]]]]
            columns["tail_since"][waiting[tick - columns["tail_last"][waiting] > settings.step_up_s]] = tick
            columns["tail_last"][waiting] = tick
        columns["away_since"][row[raw_area == area]] = tick + 1
        columns["next_since"][row[raw_area != columns["next_area"][row]]] = tick
        columns["next_area"][row] = raw_area

        joins_queue = areas.is_till[raw_area] & ~areas.is_till[area]
        settle_s = np.where(area < 0, settings.first_settle_s, settings.settle_s)
        settle_s[areas.is_around(raw_area, area)] = settings.return_settle_s
        is_due = (raw_area != area) & (tick - columns["next_since"][row] >= settle_s)
        due = np.flatnonzero(is_due & ~(is_walking & areas.is_till[raw_area]))
        if len(due):
            margin_m = np.maximum(settings.margin_m, settings.margin_share * accuracy[due])
            is_in_tail = areas.is_till[area[due]] & (raw_area[due] == floor[due])
            margin_m = np.maximum(margin_m, is_in_tail * settings.queue_tail_m)
            walking_m = np.where(areas.is_till[area[due]], settings.queue_reach_m, settings.walking_margin_m)
            margin_m = np.where(is_walking[due], walking_m, margin_m)
            due = due[joins_queue[due] | ~areas.is_within(area[due], floor[due], x[due], y[due], margin_m)]
        moved = row[due]
        left, came = columns["away_since"][moved], columns["next_since"][moved]
        is_from_no_zone = (area[due] == floor[due]) | (area[due] < 0)
        stepped_up = joins_queue[due] & is_from_no_zone & (came - columns["tail_last"][moved] <= settings.step_up_s)
        came = np.where(stepped_up, np.minimum(came, columns["tail_since"][moved]), came)
        moves = AreaChanges(moved, raw_area[due], left, came)
        columns["tail_last"][moved[joins_queue[due]]] = -1
        columns["area"][moved], columns["away_since"][moved] = moves.area, tick + 1
        return moves

    def detect_stops(self, seen: TickPositions, tick: int, settings: AnalyticsSettings) -> I32:
        """Return the rows of the devices that, as of this tick, have stood long enough to count as a stop."""
        columns, row = self.columns, seen.row
        left = np.hypot(seen.x - columns["still_x"][row], seen.y - columns["still_y"][row]) > settings.stop_radius_m
        for name, value in (("still_x", seen.x[left]), ("still_y", seen.y[left]), ("still_since", tick)):
            columns[name][row[left]] = value
        columns["stop_told"][row[left]] = False
        stopped: I32 = row[(tick - columns["still_since"][row] >= settings.stop_s) & ~columns["stop_told"][row]]
        columns["stop_told"][stopped] = True
        return stopped

    def seen_since(self, tick: int) -> I32:
        """Return the rows of the devices whose latest position is from `tick` or later."""
        return np.flatnonzero(self.columns["seen"] >= max(tick, 0)).astype(np.int32)

    def unseen_since(self, tick: int) -> list[str]:
        """Return the ids of the devices whose latest position is from before `tick`."""
        seen = self.columns["seen"]
        return [self.names[row] for row in np.flatnonzero((seen >= 0) & (seen < tick)).tolist()]

    def release(self, name: str) -> None:
        """Remove a device, and free its row."""
        row = self.rows.pop(name)
        self.names[row], self.columns["seen"][row] = "", -1
        self.free.append(row)

    def regroup(self, site: Site) -> None:
        """Assign each device's group again, since the site's `groups` may have been edited."""
        for name, row in self.rows.items():
            self.columns["group"][row] = GROUPS.index(site.group_of(name))

    def reset_areas(self) -> None:
        """Clear every device's floor and area. Call it when the site's floors or areas have been renumbered."""
        for name in ("floor", "area", "next_area"):
            self.columns[name][:] = -1

    def _admit(self, name: str, group: int, tick: int) -> None:
        """Give a new device a row, growing the table if none is free."""
        if not self.free:
            size, added = len(self.names), max(16, len(self.names) // 4)
            self.columns = {n: np.append(c, np.full(added, -1).astype(c.dtype)) for n, c in self.columns.items()}
            self.names += [""] * added
            self.free = list(reversed(range(size, size + added)))
        row = self.rows[name] = self.free.pop()
        self.names[row] = name
        self.columns["group"][row], self.columns["away_since"][row] = group, tick
        for column in ("floor", "area", "next_area", "tail_last"):
            self.columns[column][row] = -1
