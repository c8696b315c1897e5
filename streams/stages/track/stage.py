"""The track stage, which takes one shard's batches and the site stage's feedback, and returns one report per tick.

`accept` queues records until a tick is ready, and `_run_tick` works it. The methods below that one are its steps, in
order, followed by overload, changes of model and checkpoints.
"""

from collections import Counter
from collections.abc import Mapping
from itertools import repeat

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from aisleway.arrays import F64, I32, Bool
from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.ids import id_hash
from aisleway.messages import Event, Position, event_id
from aisleway.site.records import Site
from localizers.interface import Correction, Estimates, Observations, TickReadings, TickSteps
from localizers.methods import DEFAULT_METHOD, Maker
from localizers.outlines import Outlines
from localizers.particles.tracker import ParticleTracker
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
from streams.stages.track.carry_over import forget_levels, trust_only
from streams.stages.track.degradation import LEVELS, overload_event
from streams.stages.track.device_levels import DeviceLevels
from streams.stages.track.duplicates import RecentReadings
from streams.stages.track.prepared import PreparedLocalizer
from streams.stages.track.roster import GONE_AFTER_S, Roster
from streams.stages.track.steps import StepCollector

COAST_S = 5
"""How long a device still gets positions after it was last heard. This bridges the pauses of slow senders."""
FRESH_S = 5.0
"""The age beyond which a reading is late. A late reading is counted but not used, so it never drags a position back."""
RECKON_S = 120
"""How long a phone that sends its motion is followed with no reading. Android may scan only twice a minute."""

_ACTIVITY_S = 10
"""The interval at which a report lists the anchors that have been active."""
_FULL_AGAIN_S = 60
"""How long no device must have been refused a slot before a refusal raises another `full` event."""
_MIN_ACCURACY_M = 0.1
_STATE_FORM, _STATE_VERSION = "track checkpoint", 2


class _State(Struct):
    """Everything that the stage carries from tick to tick, apart from the localizer's own state."""

    done: int | None = None
    """The last tick that ran."""
    last_feedback: int | None = field(default=None, name="guided")
    """The last tick for which the site stage's feedback has come."""
    batches: list[IngestBatch] = []
    feedback: list[SiteFeedback] = field(default_factory=list, name="guidance")
    closed: list[int] = []
    """The ticks that ingest has closed, and that wait for feedback on the tick before."""
    roster: Roster = field(default_factory=Roster)
    recent: RecentReadings = field(default_factory=RecentReadings)
    steps: StepCollector = field(default_factory=StepCollector, name="walkers")
    correction: Correction | None = None
    """The latest correction of the radio model, which is applied again after a restore."""
    active_anchors: set[str] = set()
    degradation: int = field(default=0, name="easing")
    """The level of degradation that was last announced in an event."""
    held: list[Readings] = []
    """The readings of the ticks that degradation has skipped since the localizer last ran."""
    levels: DeviceLevels = field(default_factory=DeviceLevels)


class _Checkpoint(Struct):
    """The saved form of the stage, with the method and floors under which the localizer's arrays are valid."""

    state: _State
    method: str
    floors: list[str]
    localizer: dict[str, np.ndarray]
    model_digest: bytes | None = None
    """The digest of the model that was in force, or None in a checkpoint of release 0.1.0."""


class TrackStage:
    """Tracks the devices of one shard, by running a localizer on each tick's readings and steps."""

    def __init__(
        self, site: Site, model: RadioModel, shard: int = 0, method: str | Maker = DEFAULT_METHOD, seed: int = 0
    ) -> None:
        self._site = site
        self._shard = shard
        self._maker = method
        self._method = method if isinstance(method, str) else ""
        self._seed = seed
        self._use(PreparedLocalizer(site, model, method))
        self._outlines = Outlines(site)
        self._state = _State()
        self._degradation = 0

    @property
    def waiting_ticks(self) -> int:
        """The number of closed ticks that wait for feedback. A driver stops feeding batches while there are many."""
        return len(self._state.closed)

    @property
    def last_tick(self) -> int | None:
        """The last tick that ran."""
        return self._state.done

    @property
    def last_feedback(self) -> int | None:
        """The last tick for which the site stage's feedback has come."""
        return self._state.last_feedback

    @property
    def degradation(self) -> int:
        """The level that `degrade` last set."""
        return self._degradation

    def accept(self, record: IngestBatch | SiteFeedback) -> list[TrackReport]:
        """Queue one record, run each tick that is then ready, and return their reports.

        A tick is ready once it is closed and the feedback on the previous tick has come.
        """
        state = self._state
        if isinstance(record, SiteFeedback):
            if state.last_feedback is None or record.tick > state.last_feedback:
                state.last_feedback = record.tick
                state.feedback.append(record)
        else:
            # A restarted bridge may reopen a tick. What it sends then goes with the next tick, and is judged by age.
            last_closed = state.closed[-1] if state.closed else state.done
            state.batches.append(record)
            if record.closes and (last_closed is None or record.tick > last_closed):
                state.closed.append(record.tick)
        reports = []
        while state.closed and (
            state.done is None or (state.last_feedback is not None and state.last_feedback >= state.done)
        ):
            reports.append(self._run_tick(state.closed.pop(0)))
        return reports

    def _run_tick(self, tick: int) -> TrackReport:
        """Work one tick: gather its input, expire silent devices, filter the readings, localize, and report."""
        state = self._state
        batches = self._pop_batches(tick)
        partners = self._apply_feedback(tick)
        state.done = tick

        counted: Counter[str] = Counter()
        events = []
        if state.degradation != self._degradation:
            state.degradation = self._degradation
            events.append(overload_event(self._degradation, self._shard, tick))
        for batch in batches:
            counted.update(batch.tally)
            events += batch.events
        for device, last_heard in state.roster.expire(tick):
            t = float(last_heard + GONE_AFTER_S)
            events.append(Event(event_id("gone", t, device), t, "gone", device=device))

        links = self._filter_readings(Readings.join([batch.links for batch in batches if batch.links]), tick, counted)
        readings = self._filter_readings(Readings.join([batch.readings for batch in batches]), tick, counted)
        state.steps.accept([motion for batch in batches for motion in batch.motions], tick)

        positions, sightings, located = [], Readings.empty(), np.empty(0, np.int32)
        samples: list[CalibrationSample] = []
        if tick % LEVELS[self._degradation].every_s:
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

    def _pop_batches(self, tick: int) -> list[IngestBatch]:
        """Remove and return the queued batches that belong to this tick or an earlier one."""
        state = self._state
        end = next(i for i, batch in enumerate(state.batches) if batch.closes and batch.tick == tick) + 1
        # While a backlog drains, batches of later ticks come ahead of this one's closing.
        batches = [batch for batch in state.batches[:end] if batch.tick <= tick]
        state.batches[:end] = [batch for batch in state.batches[:end] if batch.tick > tick]
        return batches

    def _apply_feedback(self, tick: int) -> list[Partner]:
        """Apply the corrections in the feedback on earlier ticks, and return the partners of the previous tick."""
        state = self._state
        partners: list[Partner] = []
        while state.feedback and state.feedback[0].tick < tick:
            feedback = state.feedback.pop(0)
            partners = feedback.partners if feedback.tick == tick - 1 else []
            if feedback.correction:
                state.correction = feedback.correction
                self._localizer.correct(feedback.correction)
        return partners

    def _filter_readings(self, readings: Readings, tick: int, counted: Counter[str]) -> Readings:
        """Return the readings that are neither duplicates nor late, and count the others in `counted`."""
        if not len(readings):
            return readings
        repeats = self._state.recent.find_duplicates(readings, tick)
        late = (readings.t < tick - FRESH_S) & ~repeats
        counted[tally.DUPLICATE] += int(np.count_nonzero(repeats))
        counted[tally.LATE] += int(np.count_nonzero(late))
        dropped = repeats | late
        return readings.take(~dropped) if dropped.any() else readings

    def _observe(
        self, readings: Readings, partners: list[Partner], tick: int, counted: Counter[str]
    ) -> tuple[Observations, Readings]:
        """Admit new devices, and build the localizer's input for this tick.

        Also return the sightings: tracked devices' BLE readings of unknown emitters, which may be other devices.
        """
        roster, names = self._state.roster, readings.names
        # A source is an anchor or an emitter on the radio map. Anchors are numbered first.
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
                admitted = roster.try_admit(names[i], int(counts[i]), bool(listens[i]), tick)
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

        # Steps and partners also count as hearing a device. Those heard within `COAST_S` get a position.
        roster.last_heard[slot[applied]] = roster.last_reading[slot[applied]] = tick
        steps = self._state.steps.pop_due(roster.slots, tick)
        roster.last_heard[[one for one in steps if roster.last_reading[one] >= tick - RECKON_S]] = tick
        partner_by_slot = {
            roster.slots[p.device]: (p.x, p.y, p.accuracy, p.distance_m) for p in partners if p.device in roster.slots
        }
        roster.last_heard[list(partner_by_slot)] = np.maximum(roster.last_heard[list(partner_by_slot)], tick - 1)
        active = roster.heard_since(tick - COAST_S)
        partner_rows = np.zeros((len(active), 4), np.float32)
        partner_rows[np.searchsorted(active, list(partner_by_slot))] = np.reshape(
            list(partner_by_slot.values()), (-1, 4)
        )

        with_anchor = applied & (source < anchors)
        if self._learned_levels:
            self._state.levels.count(slot[with_anchor], readings.flags[with_anchor])
        heard = _tick_readings(readings, with_anchor, source, slot, active, tick)
        mapped = _tick_readings(readings, applied & (source >= anchors), source - anchors, slot, active, tick)
        sightings = readings.take(sighted).compact() if sighted.any() else Readings.empty()
        return Observations(tick, active, heard, mapped, _tick_steps(steps, active), partner_rows), sightings

    def _start(self, device: str, slot: int) -> None:
        """Set up a slot for a device, whose random numbers come from the seed and its id."""
        self._localizer.start(slot, id_hash(f"{self._seed}/{device}"))
        self._state.levels.start(slot)
        self._start_sampling(device, slot)

    def _start_sampling(self, device: str, slot: int) -> None:
        if self._sampler:
            self._sampler.start(slot, device)

    def _positions(self, tick: int, slots: I32, estimates: Estimates) -> list[Position]:
        """Turn the localizer's estimates into positions: inside the floor's outline, rounded, and with their zones."""
        if not (found := estimates.floor >= 0).all():
            slots, estimates = slots[found], Estimates._make(column[found] for column in estimates)
        x, y, accuracy = (np.round(column.astype(np.float64), 2) for column in self._outlines.confine(estimates)[1:])
        accuracy = np.maximum(accuracy, _MIN_ACCURACY_M)
        zones = np.empty(len(slots), object)
        for i, floor in enumerate(self._site.floors):
            if floor.plan.zones and (here := estimates.floor == i).any():
                zones[here] = floor.plan.smallest_zones(x[here], y[here])
        names, floors, t = self._state.roster.names, [floor.id for floor in self._site.floors], float(tick)
        columns = (column.tolist() for column in (slots, estimates.floor, x, y, accuracy, zones))
        return [
            Position(t, names[slot] or "", floors[floor], *place) for slot, floor, *place in zip(*columns, strict=True)
        ]

    def _levels(self, located: I32, dormant: list[str]) -> Levels | None:
        """Return the signal levels of the located devices and then of the dormant ones, which keep their last level.

        Return None if the localizer learns no levels.
        """
        if self._learned_levels is None:
            return None
        state = self._state
        if len(located):
            state.levels.learn(located, self._learned_levels(located))
        return state.levels.of(np.concatenate([located, _look_up(state.roster.slots, dormant)]))

    def degrade(self, level: int) -> None:
        """Work at this index of `degradation.LEVELS` from the next tick on.

        That tick announces any change in an event.
        """
        self._degradation = level
        self._localizer.ease(LEVELS[level].particle_fraction)

    def prepare(self, model: RadioModel) -> PreparedLocalizer:
        """Build what `adopt` needs of a model. This is slow, and safe on another thread while the stage runs."""
        prepared = PreparedLocalizer(self._site, model, self._maker)
        prepared.trace_obstacles()
        return prepared

    def adopt(self, prepared: PreparedLocalizer, correction: Correction | None) -> None:
        """Track with another model from the next tick on. Every device keeps its slot and its track.

        `correction` is the site stage's for the new model, or None if it has no new one.
        """
        digest, devices = self._digest, self._localizer.save(self._state.roster.heard_since(0))
        self._use(prepared)
        self.degrade(self._degradation)
        self._resume(devices, digest, correction)

    def _use(self, prepared: PreparedLocalizer) -> None:
        self._digest, self._sources, self._localizer = prepared.digest, prepared.source_index, prepared.localizer
        self._learned_levels, self._sampler = prepared.levels, prepared.sampler

    def _resume(
        self, devices: dict[str, np.ndarray] | None, digest: bytes | None, correction: Correction | None = None
    ) -> None:
        """Give the localizer the devices that were saved under the model with this digest, or else start them afresh.

        If that was another model, what was relative to it is dropped, including the corrections that are queued.
        """
        state = self._state
        is_another = digest not in (None, self._digest)
        if is_another and devices is not None and isinstance(self._localizer, ParticleTracker):
            devices = forget_levels(devices)
        if is_another or correction:
            corrections = [state.correction, *(one.correction for one in state.feedback if one.correction)]
            state.correction = correction or trust_only(corrections[-1])
            state.feedback = [replace(one, correction=None) for one in state.feedback]
        if devices is not None:
            self._localizer.restore(state.roster.heard_since(0), devices)
        for device, slot in state.roster.slots.items():
            (self._start if devices is None else self._start_sampling)(device, slot)
        if state.correction:
            self._localizer.correct(state.correction)

    def save(self) -> bytes:
        """Return a checkpoint of the stage and its localizer."""
        floors = [floor.id for floor in self._site.floors]
        devices = self._localizer.save(self._state.roster.heard_since(0))
        checkpoint = _Checkpoint(self._state, self._method, floors, devices, self._digest)
        return pack_versioned(_STATE_FORM, _STATE_VERSION, checkpoint)

    def restore(self, saved: bytes) -> None:
        """Resume exactly from a checkpoint.

        If the method or the floors have changed since, the devices stay tracked but are located afresh. If the
        model has, they are carried over as in `adopt`.
        """
        checkpoint = unpack_versioned(_STATE_FORM, _STATE_VERSION, saved, _Checkpoint)
        self._state = checkpoint.state
        fits = checkpoint.method == self._method and checkpoint.floors == [floor.id for floor in self._site.floors]
        self._resume(checkpoint.localizer if fits else None, checkpoint.model_digest)


def _look_up(table: Mapping[str, int], names: list[str]) -> I32:
    """Return each name's value in the table, or -1 where it has none."""
    return np.fromiter(map(table.get, names, repeat(-1)), np.int32, len(names))


def _tick_readings(readings: Readings, chosen: Bool, source: I32, slot: I32, active: I32, tick: int) -> TickReadings:
    """Group the chosen readings by device, in the order of the `active` slots."""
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


def _tick_steps(steps: dict[int, F64], active: I32) -> TickSteps:
    """Group the steps by device, in the order of the `active` slots."""
    sensed = np.isin(active, list(steps))
    taken = [steps[slot] for slot in active[sensed].tolist()]
    counts = np.zeros(len(active) + 1, np.int32)
    counts[1:][sensed] = list(map(len, taken))
    rows = np.concatenate([np.empty((0, STEP_COLUMNS)), *taken], dtype=np.float32)
    return TickSteps(np.cumsum(counts, dtype=np.int32), rows, sensed)
