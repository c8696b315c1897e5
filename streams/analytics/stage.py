"""Runs one site's analytics: each tick's positions go in, and events, occupancy and totals come out.

Nothing depends on the order of the positions, and every sum is of integers, so the number of shards changes no result.
numpy handles each position, and Python only the few devices that enter, leave or stop. An empty site gives no output.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import shapely
from msgspec import Struct, field

from aisleway.analytics_messages import OCCUPANCY_EVERY_S, QUARTER_S, TOTALS_EVERY_S, DeviceCount, Occupancy, Queue
from aisleway.arrays import I32
from aisleway.messages import Event, Output, Position, event_id
from aisleway.site.records import GROUPS, Site
from streams.analytics.areas import Areas
from streams.analytics.border_bias import BorderBias, BorderBiasCorrector
from streams.analytics.devices import SHOPPER, TROLLEY, DeviceTable
from streams.analytics.settings import AnalyticsSettings
from streams.analytics.shelves import ShelfSections
from streams.analytics.totals import RunningTotals
from streams.analytics.zone_limits import ZoneLimits

_MAX_STEP_S = 5
"""The longest gap between ticks that counts in full toward the totals. A longer one counts as one second."""


class _Trip(Struct, array_like=True):
    """One device's stay in the site, from the tick `start` on."""

    start: int
    visits: dict[str, int] = {}
    """The zones that the device is in, each with the tick at which it entered."""
    last_zone: str | None = None
    last_shelf: str | None = None
    is_leaving: bool = False


class AnalyticsState(Struct):
    """The saved state of the analytics, which is part of the site stage's checkpoint."""

    tick: int = 0
    areas_key: int = 0
    devices: DeviceTable = field(default_factory=DeviceTable)
    trips: dict[str, _Trip] = {}
    ledger: RunningTotals = field(default_factory=RunningTotals)
    """The totals of the present quarter of an hour."""
    limits: ZoneLimits = field(default_factory=ZoneLimits)
    waits: dict[str, list[tuple[int, int]]] = {}
    """The end and the length, in seconds, of the latest visits to each till."""
    was_occupied: bool = False
    leans: BorderBias = field(default_factory=BorderBias)
    """The measured sideways bias of positions along zone borders."""


class Analytics:
    """Turns one site's positions into zone and shelf events, alerts, occupancy and totals."""

    def __init__(
        self, site: Site, state: AnalyticsState | None = None, settings: AnalyticsSettings | None = None
    ) -> None:
        """Start afresh, or resume from `state`. If the site was edited since, visits go on where their zones remain."""
        self._site, self._settings = site, settings or AnalyticsSettings()
        self._areas = Areas(site)
        self._shelves = [ShelfSections(floor.plan, self._settings) for floor in site.floors]
        self._floors = [floor.id for floor in site.floors]
        self._is_counted = np.isin(np.arange(len(GROUPS)), (SHOPPER, TROLLEY) if site.count_trolleys else SHOPPER)
        self.state = state = state or AnalyticsState()
        if state.areas_key != self._areas.key:
            state.areas_key = self._areas.key
            state.devices.reset_areas()
            state.ledger.renumber(self._floors)
        self._bias_corrector = BorderBiasCorrector(site, state.leans, self._settings)
        state.devices.regroup(site)
        state.limits.keep_only(site)
        state.waits = {zone: waits for zone, waits in state.waits.items() if zone in site.tills}

    def step(self, tick: int, positions: Sequence[Position], gone: Mapping[str, int]) -> list[Output]:
        """Process one tick's positions, and return the events, occupancy and totals that are due.

        `gone` holds the devices that the tracker has dropped, each with the tick in which it was last heard.
        """
        state, settings, devices = self.state, self._settings, self.state.devices
        elapsed_s, state.tick = tick - state.tick if 0 < tick - state.tick <= _MAX_STEP_S else 1, tick
        outputs: list[Output] = []
        if not state.ledger.covers(tick):
            outputs += self._totals()
            state.ledger = RunningTotals((tick - 1) // QUARTER_S * QUARTER_S, floors=self._floors)
        if not (positions or devices.rows or state.was_occupied or state.ledger.is_news):
            return outputs
        for name in sorted({*gone, *devices.unseen_since(tick - settings.forget_s)} & devices.rows.keys()):
            outputs += self._depart(name, gone.get(name, tick))
        if positions:
            outputs += self._update_devices(positions, elapsed_s)

        present = devices.seen_since(tick - settings.present_s + 1)
        present = present[devices.columns["floor"][present] >= 0]
        counted = present[self._is_counted[devices.columns["group"][present]]]
        by_zone = self._areas.count_by_zone(devices.columns["area"][counted]).tolist()
        counts = dict(zip(self._areas.zone_names, by_zone, strict=True))
        if len(counted):
            floor, x, y = (devices.columns[name][counted] for name in ("floor", "x", "y"))
            state.ledger.add_presence(floor, x, y, settings.cell_m, elapsed_s)
            for name, count in counts.items():
                if count:
                    totals = state.ledger.zone(name)
                    totals.shopper_s += count * elapsed_s
                    totals.peak = max(totals.peak, count)
        outputs += state.limits.review(self._site, counts, tick, settings.alert_after_s)
        if tick % OCCUPANCY_EVERY_S == 0:
            is_occupied = bool(len(present) or state.limits.over or state.limits.differing)
            if is_occupied or state.was_occupied:
                outputs.append(self._occupancy(present, counts))
            state.was_occupied = is_occupied
        if tick % TOTALS_EVERY_S == 0:
            outputs += self._totals()
        return outputs

    def _update_devices(self, positions: Sequence[Position], elapsed_s: int) -> list[Event]:
        """Apply one tick's positions to the device table, and return the zone, trolley and shelf events."""
        state, devices = self.state, self.state.devices
        seen, new = devices.record_positions(self._site, state.tick, positions)
        for name in new:
            state.trips[name] = _Trip(state.tick)
            state.ledger.visitors += self._is_shopper(name)
        events = []
        moves = devices.update_areas(self._areas, self._bias_corrector, seen, state.tick, elapsed_s, self._settings)
        names = [devices.names[row] for row in moves.row.tolist()]
        for name, area, left, came in sorted(zip(names, *(column.tolist() for column in moves[1:]), strict=True)):
            events += self._change_zones(name, self._areas.zones[area], left, came)
        return events + self._shelf_stops(devices.detect_stops(seen, state.tick, self._settings))

    def _change_zones(self, name: str, zones: Sequence[str], left: int, came: int) -> list[Event]:
        """End a device's visits outside `zones` at `left`, begin its new ones at `came`, and return the events."""
        state, trip, is_shopper = self.state, self.state.trips[name], self._is_shopper(name)
        events = []
        for zone in [zone for zone in trip.visits if zone not in zones]:
            start = trip.visits.pop(zone)
            end = max(left, start)
            events.append(self._event("exit", name, start, zone=zone, end=end))
            if is_shopper:
                totals = state.ledger.zone(zone)
                totals.visits += 1
                totals.dwell_s += end - start
                if zone in self._site.tills:
                    state.waits[zone] = [*state.waits.get(zone, ()), (end, end - start)][-self._settings.waits_kept :]
        for zone in [zone for zone in reversed(zones) if zone not in trip.visits]:
            trip.visits[zone] = came
            events.append(self._event("enter", name, came, zone=zone))
        if zones:
            if is_shopper and trip.last_zone not in (None, zones[0]):
                state.ledger.add_flow(trip.last_zone or "", zones[0])
            trip.last_zone = zones[0]
            door = next((zone for zone in zones if zone in self._site.exits), None)
            events += self._trolley_alert(name, door) if door else []
            trip.is_leaving = door is not None
        return events

    def _shelf_stops(self, rows: I32) -> list[Event]:
        """Count the stops of the shoppers in `rows` that are beside a new shelf section, and return their events."""
        state, columns = self.state, self.state.devices.columns
        rows, stops = rows[self._is_counted[columns["group"][rows]]], []
        for floor in set(columns["floor"][rows].tolist()):
            here = rows[columns["floor"][rows] == floor]
            shelves = self._shelves[floor].beside(columns["x"][here], columns["y"][here])
            for row, shelf in zip(here.tolist(), shelves, strict=True):
                trip = state.trips[name := state.devices.names[row]]
                if shelf is not None and shelf != trip.last_shelf:
                    stops.append((name, shelf, columns["still_since"].item(row)))
                trip.last_shelf = shelf
        for _, shelf, _ in sorted(stops):
            state.ledger.shelves[shelf] = state.ledger.shelves.get(shelf, 0) + 1
        return [self._event("shelf", name, since, shelf=shelf) for name, shelf, since in sorted(stops)]

    def _depart(self, name: str, last_heard: int) -> list[Event]:
        """End the visits and the stay of a device that is gone, remove it, and return the events."""
        state = self.state
        seen, floor, x, y = self._values(name, "seen", "floor", "x", "y")
        end = min(int(seen), last_heard) + 1
        events = self._change_zones(name, (), end, end)
        zones = self._site.floors[int(floor)].plan.zones if floor >= 0 else {}
        doors = [(zones[zone].distance(shapely.Point(x, y)), zone) for zone in self._site.exits & zones.keys()]
        if doors and min(doors)[0] <= self._settings.exit_reach_m:
            events += self._trolley_alert(name, min(doors)[1])
        start = state.trips.pop(name).start
        if self._is_shopper(name):
            state.ledger.is_news = True
            state.ledger.stays += 1
            state.ledger.stay_s += max(end - start, 0)
        state.devices.release(name)
        return events

    def _trolley_alert(self, name: str, door: str) -> list[Event]:
        """Return a `trolley_leaving` event if the device is a trolley, unless it was first seen at this door.

        Such a trolley is coming in. A trolley that is already leaving gets no second event.
        """
        trip = self.state.trips[name]
        is_coming = trip.visits.get(door, self.state.tick) - trip.start < self._settings.first_settle_s
        if self._values(name, "group")[0] != TROLLEY or trip.is_leaving or is_coming:
            return []
        t, kind = float(self.state.tick), "trolley_leaving"
        return [Event(event_id(kind, t, name), t, kind, name, door, detail=f"the trolley {name} is leaving by {door}")]

    def _event(
        self,
        kind: str,
        name: str,
        start: int,
        zone: str | None = None,
        shelf: str | None = None,
        end: int | None = None,
    ) -> Event:
        # Slashes are escaped, so that in the event's id a zone or shelf name cannot be read as part of the device's id.
        place = (zone or shelf or "").replace("%", "%25").replace("/", "%2F")
        return Event(
            event_id(kind, start, name, place),
            float(self.state.tick),
            kind,
            name,
            zone,
            start=float(start),
            end=None if end is None else float(end),
            value=None if end is None else float(end - start),
            group=GROUPS[int(self._values(name, "group")[0])],
            shelf=shelf,
        )

    def _occupancy(self, present: I32, shoppers: Mapping[str, int]) -> Occupancy:
        state = self.state
        group, floor, area = (state.devices.columns[name][present] for name in ("group", "floor", "area"))
        members = [self._is_counted[group], *(group == i for i in range(1, len(GROUPS)))]
        by_floor = np.array([np.bincount(floor[mask], minlength=len(self._floors)) for mask in members])
        by_zone = np.array([self._areas.count_by_zone(area[mask]) for mask in members])
        queues = {}
        for zone in filter(self._site.tills.__contains__, shoppers):
            waits = [s for end, s in state.waits.get(zone, ()) if state.tick - end <= self._settings.wait_age_s]
            wait_s = float(round(sum(waits) / len(waits))) if waits else None
            queues[zone] = Queue(shoppers[zone], self._site.limits[zone], wait_s)
        return Occupancy(
            float(state.tick),
            DeviceCount(*by_floor.sum(axis=1).tolist()),
            {name: DeviceCount(*counts) for name, counts in zip(self._floors, by_floor.T.tolist(), strict=True)},
            {name: DeviceCount(*counts) for name, counts in zip(shoppers, by_zone.T.tolist(), strict=True)},
            queues,
            sorted(state.limits.over),
        )

    def _totals(self) -> list[Output]:
        """Return the present quarter's totals if they have changed since they were last published."""
        running_totals = self.state.ledger
        if not running_totals.is_news:
            return []
        return [running_totals.totals(self._site, self._areas.zone_names, self._settings.cell_m, self.state.tick)]

    def _is_shopper(self, name: str) -> bool:
        """Return whether a device counts as a shopper. Trolleys do if the site sets `count_trolleys`."""
        return bool(self._is_counted[int(self._values(name, "group")[0])])

    def _values(self, name: str, *columns: str) -> list[float]:
        """Return one device's values in the named columns of the device table."""
        devices = self.state.devices
        return [devices.columns[column].item(devices.rows[name]) for column in columns]
