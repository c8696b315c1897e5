"""The track stage: one shard of a site's devices. Batches and guidance in, one report a tick out."""

from collections import Counter
from collections.abc import Callable, Mapping
from itertools import repeat

import numpy as np
from msgspec import Struct, field

from aisleway.arrays import F32, F64, I32, Bool
from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.ids import id_hash
from aisleway.messages import Event, Position, event_id
from aisleway.site.records import Site
from localizers.interface import Correction, Estimates, Observations, TickReadings, TickSteps
from localizers.methods import DEFAULT_METHOD, Maker, make_localizer
from localizers.outlines import Outlines
from localizers.radio_model import DEFAULT_LEVEL_DB, RadioModel
from localizers.reckoning.gait import STEP_COLUMNS
from streams.stages import tally
from streams.stages.records import (
    DEVICE_RECEIVED,
    FILTERED,
    WIFI,
    CalibrationSample,
    IngestBatch,
    Levels,
    Partner,
    Readings,
    SiteFeedback,
    TrackReport,
)
from streams.stages.track.degradation import LEVELS, overload_event
from streams.stages.track.device_levels import DeviceLevels
from streams.stages.track.duplicates import RecentReadings
from streams.stages.track.roster import GONE_AFTER_S, Roster
from streams.stages.track.sampling import Sampler
from streams.stages.track.steps import StepCollector

COAST_S = 5
"""Positions go on for this long after the last reading, which bridges the pauses of slow senders."""
FRESH_S = 5.0
"""An older reading is late. It is counted, and never drags a position back."""
RECKON_S = 120
"""A phone that sends its motion is followed this long with no reading. Android may scan only twice a minute."""

_ACTIVITY_S = 10
_FULL_AGAIN_S = 60
_LEAST_ACCURACY_M = 0.1
_STATE_FORM, _STATE_VERSION = "track checkpoint", 2


class _State(Struct):
    done: int | None = None
    """The last tick that ran."""
    guided: int | None = None
    """The last tick for which guidance came."""
    batches: list[IngestBatch] = []
    guidance: list[SiteFeedback] = []
    closed: list[int] = []
    """Ticks that are ready but for their guidance."""
    roster: Roster = field(default_factory=Roster)
    recent: RecentReadings = field(default_factory=RecentReadings)
    walkers: StepCollector = field(default_factory=StepCollector)
    correction: Correction | None = None
    active_anchors: set[str] = set()
    easing: int = 0
    """The level last announced."""
    held: list[Readings] = []
    """Of the ticks that an overload has left out since the last step."""
    levels: DeviceLevels = field(default_factory=DeviceLevels)


class _Checkpoint(Struct):
    state: _State
    method: str
    floors: list[str]
    localizer: dict[str, np.ndarray]


class TrackStage:
    def __init__(
        self, site: Site, model: RadioModel, shard: int = 0, method: str | Maker = DEFAULT_METHOD, seed: int = 0
    ) -> None:
        self._site = site
        self._sources = model.source_index
        self._shard = shard
        self._method = method if isinstance(method, str) else ""
        self._seed = seed
        self._localizer = make_localizer(method, site, model)
        levels = getattr(self._localizer, "levels", None)
        self._learned_levels: Callable[[I32], F32] | None = levels if callable(levels) else None
        # The papers' methods learn no levels, and keep to the calibration that their authors gave them.
        self._sampler = Sampler(model.sources) if self._learned_levels and site.calibration == "pooled" else None
        self._outlines = Outlines(site)
        self._state = _State()
        self._easing = 0

    @property
    def waiting_ticks(self) -> int:
        """Closed ticks that wait for guidance. A driver stops feeding batches while there are many."""
        return len(self._state.closed)

    def accept(self, record: IngestBatch | SiteFeedback) -> list[TrackReport]:
        """Take one record. Returns a report for each tick that can now run."""
        state = self._state
        if isinstance(record, SiteFeedback):
            if state.guided is None or record.tick > state.guided:
                state.guided = record.tick
                state.guidance.append(record)
        else:
            # A restarted bridge may reopen a tick. What it sends then goes with the next tick, and is judged by age.
            last_closed = state.closed[-1] if state.closed else state.done
            state.batches.append(record)
            if record.closes and (last_closed is None or record.tick > last_closed):
                state.closed.append(record.tick)
        reports = []
        while state.closed and (state.done is None or (state.guided is not None and state.guided >= state.done)):
            reports.append(self._run(state.closed.pop(0)))
        return reports

    def degrade(self, level: int) -> None:
        """Work at one of `easing.LEVELS` from the next tick on, which announces it."""
        self._easing = level
        self._localizer.ease(LEVELS[level].particle_share)

    def save(self) -> bytes:
        floors = [floor.id for floor in self._site.floors]
        devices = self._localizer.save(self._state.roster.heard_since(0))
        return pack_versioned(_STATE_FORM, _STATE_VERSION, _Checkpoint(self._state, self._method, floors, devices))

    def restore(self, saved: bytes) -> None:
        """Resume exactly. If the method or the floors have changed since, the devices stay and are found afresh."""
        checkpoint = unpack_versioned(_STATE_FORM, _STATE_VERSION, saved, _Checkpoint)
        state = self._state = checkpoint.state
        if checkpoint.method == self._method and checkpoint.floors == [floor.id for floor in self._site.floors]:
            self._localizer.restore(state.roster.heard_since(0), checkpoint.localizer)
        else:
            for device, slot in state.roster.slots.items():
                self._start(device, slot)
        for device, slot in state.roster.slots.items():
            self._start_sampling(device, slot)
        if state.correction:
            self._localizer.correct(state.correction)

    def _start(self, device: str, slot: int) -> None:
        self._localizer.start(slot, id_hash(f"{self._seed}/{device}"))
        self._state.levels.start(slot)
        self._start_sampling(device, slot)

    def _start_sampling(self, device: str, slot: int) -> None:
        if self._sampler:
            self._sampler.start(slot, device)

    def _run(self, tick: int) -> TrackReport:
        state = self._state
        end = next(i for i, batch in enumerate(state.batches) if batch.closes and batch.tick == tick) + 1
        # While a backlog drains, batches of later ticks come ahead of this one's closing.
        batches = [batch for batch in state.batches[:end] if batch.tick <= tick]
        state.batches[:end] = [batch for batch in state.batches[:end] if batch.tick > tick]
        partners: list[Partner] = []
        while state.guidance and state.guidance[0].tick < tick:
            guidance = state.guidance.pop(0)
            partners = guidance.partners if guidance.tick == tick - 1 else []
            if guidance.correction:
                state.correction = guidance.correction
                self._localizer.correct(guidance.correction)
        state.done = tick

        counted: Counter[str] = Counter()
        events = []
        if state.easing != self._easing:
            state.easing = self._easing
            events.append(overload_event(self._easing, self._shard, tick))
        for batch in batches:
            counted.update(batch.tally)
            events += batch.events
        for device, last_heard in state.roster.expire(tick):
            t = float(last_heard + GONE_AFTER_S)
            events.append(Event(event_id("gone", t, device), t, "gone", device=device))

        links = self._fresh(Readings.join([batch.links for batch in batches if batch.links]), tick, counted)
        readings = self._fresh(Readings.join([batch.readings for batch in batches]), tick, counted)
        state.walkers.accept([motion for batch in batches for motion in batch.motions], tick)
        positions, sightings, located = [], Readings.empty(), np.empty(0, np.int32)
        samples: list[CalibrationSample] = []
        if tick % LEVELS[self._easing].every_s:
            state.held.append(readings)
        elif len(readings) or state.roster.slots or state.held:
            readings, state.held = Readings.join([*state.held, readings]), []
            refused_before = state.roster.refused
            observations, sightings = self._observe(readings, partners, tick, counted)
            if state.roster.refused > refused_before + _FULL_AGAIN_S:
                detail = f"{len(state.roster.slots):,} devices are tracked, which is the limit; more wait for a place"
                events.append(Event(event_id("full", tick, str(self._shard)), float(tick), "full", detail=detail))
            if len(observations.slots):
                estimates = self._localizer.step(observations)
                positions = self._positions(tick, observations.slots, estimates)
                located = observations.slots[estimates.floor >= 0]
                samples = self._sampler.samples(observations, estimates) if self._sampler else []
        active: list[str] = []
        if tick % _ACTIVITY_S == 0:
            active, state.active_anchors = sorted(state.active_anchors), set()
        devices = len(state.roster.slots)
        dormant = sorted(state.roster.slots.keys() - {p.device for p in positions}) if devices > len(positions) else []
        report = TrackReport(
            self._shard, tick, positions, events, links, sightings, dormant, active, dict(+counted), devices
        )
        report.levels, report.samples = self._levels(located, dormant), samples
        return report

    def _levels(self, located: I32, dormant: list[str]) -> Levels | None:
        """Ask the localizer about the devices that it has just located. Dormant ones keep their last level."""
        if self._learned_levels is None:
            return None
        state = self._state
        if len(located):
            state.levels.learn(located, self._learned_levels(located))
        return state.levels.of(np.concatenate([located, _look_up(state.roster.slots, dormant)]))

    def _fresh(self, readings: Readings, tick: int, counted: Counter[str]) -> Readings:
        if not len(readings):
            return readings
        repeats = self._state.recent.repeats(readings, tick)
        late = (readings.t < tick - FRESH_S) & ~repeats
        counted[tally.DUPLICATE] += int(np.count_nonzero(repeats))
        counted[tally.LATE] += int(np.count_nonzero(late))
        dropped = repeats | late
        return readings.take(~dropped) if dropped.any() else readings

    def _observe(
        self, readings: Readings, partners: list[Partner], tick: int, counted: Counter[str]
    ) -> tuple[Observations, Readings]:
        """Admit devices, and group the readings of fixed sources by device. Also returns the other readings."""
        roster, names = self._state.roster, readings.names
        sources = _look_up(self._sources, names)
        source = np.where(sources[readings.address] >= 0, sources[readings.address], sources[readings.other])
        fixed, anchors = source >= 0, len(self._site.anchors)
        is_anchor = (sources >= 0) & (sources < anchors)
        received = (readings.flags & DEVICE_RECEIVED) > 0

        slots = _look_up(roster.slots, names)
        counts = np.bincount(readings.subject[fixed], minlength=len(names))
        if newcomers := np.flatnonzero((counts > 0) & (slots < 0) & ~is_anchor).tolist():
            listens = np.bincount(readings.subject[fixed & received], minlength=len(names)) > 0
            for i in newcomers:
                admitted = roster.consider(names[i], int(counts[i]), bool(listens[i]), tick)
                if admitted is not None:
                    slots[i] = admitted
                    self._start(names[i], admitted)
        slot = slots[readings.subject]
        applied, sighted = fixed & (slot >= 0), ~fixed & (slot >= 0) & (readings.flags & WIFI == 0)
        used = np.bincount(readings.other, minlength=len(names)) > 0
        self._state.active_anchors.update(map(names.__getitem__, np.flatnonzero(used & is_anchor).tolist()))
        counted[tally.APPLIED_TO_TRACK] += int(np.count_nonzero(applied))
        counted[tally.NOT_YET_TRACKED] += int(np.count_nonzero(fixed & (slot < 0)))
        counted[tally.UNKNOWN_EMITTER] += int(np.count_nonzero(~fixed & ~sighted))

        roster.last_heard[slot[applied]] = roster.last_reading[slot[applied]] = tick
        steps = self._state.walkers.hand_over(roster.slots, tick)
        roster.last_heard[[one for one in steps if roster.last_reading[one] >= tick - RECKON_S]] = tick
        met = {
            roster.slots[p.device]: (p.x, p.y, p.accuracy, p.distance_m) for p in partners if p.device in roster.slots
        }
        roster.last_heard[list(met)] = np.maximum(roster.last_heard[list(met)], tick - 1)
        active = roster.heard_since(tick - COAST_S)
        partner_rows = np.zeros((len(active), 4), np.float32)
        partner_rows[np.searchsorted(active, list(met))] = np.reshape(list(met.values()), (-1, 4))
        with_anchor = applied & (source < anchors)
        if self._learned_levels:
            self._state.levels.count(slot[with_anchor], readings.flags[with_anchor])
        heard = _heard(readings, with_anchor, source, slot, active, tick)
        mapped = _heard(readings, applied & (source >= anchors), source - anchors, slot, active, tick)
        sightings = readings.take(sighted).compact() if sighted.any() else Readings.empty()
        return Observations(tick, active, heard, mapped, _walked(steps, active), partner_rows), sightings

    def _positions(self, tick: int, slots: I32, estimates: Estimates) -> list[Position]:
        if not (found := estimates.floor >= 0).all():
            slots, estimates = slots[found], Estimates._make(column[found] for column in estimates)
        x, y, accuracy = (np.round(column.astype(np.float64), 2) for column in self._outlines.confine(estimates)[1:])
        accuracy = np.maximum(accuracy, _LEAST_ACCURACY_M)
        zones = np.empty(len(slots), object)
        for i, floor in enumerate(self._site.floors):
            if floor.plan.zones and (here := estimates.floor == i).any():
                zones[here] = floor.plan.smallest_zones(x[here], y[here])
        names, floors, t = self._state.roster.names, [floor.id for floor in self._site.floors], float(tick)
        columns = (column.tolist() for column in (slots, estimates.floor, x, y, accuracy, zones))
        return [
            Position(t, names[slot] or "", floors[floor], *place) for slot, floor, *place in zip(*columns, strict=True)
        ]


def _look_up(table: Mapping[str, int], names: list[str]) -> I32:
    return np.fromiter(map(table.get, names, repeat(-1)), np.int32, len(names))


def _heard(readings: Readings, chosen: Bool, source: I32, slot: I32, active: I32, tick: int) -> TickReadings:
    rows = np.flatnonzero(chosen)
    rows = rows[np.argsort(slot[rows].astype(np.uint16), kind="stable")]
    flags = readings.flags[rows]
    return TickReadings(
        starts=np.append(np.searchsorted(slot[rows], active), len(rows)).astype(np.int32),
        source=source[rows],
        rssi=readings.rssi[rows],
        tx=np.nan_to_num(readings.tx[rows], nan=DEFAULT_LEVEL_DB),
        age_s=(tick - readings.t[rows]).astype(np.float32),
        device_received=(flags & DEVICE_RECEIVED) > 0,
        filtered=(flags & FILTERED) > 0,
    )


def _walked(steps: dict[int, F64], active: I32) -> TickSteps:
    sensed = np.isin(active, list(steps))
    taken = [steps[slot] for slot in active[sensed].tolist()]
    counts = np.zeros(len(active) + 1, np.int32)
    counts[1:][sensed] = list(map(len, taken))
    rows = np.concatenate([np.empty((0, STEP_COLUMNS)), *taken], dtype=np.float32)
    return TickSteps(np.cumsum(counts, dtype=np.int32), rows, sensed)
