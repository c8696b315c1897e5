"""Ingest: one site's MQTT messages in, batches for the shards out.

Tick T takes what arrives up to T + HOLD_BACK_S, so its readings were heard around T, and its positions use nothing
later. Batches depend on the messages and their arrivals alone, not on when a driver calls `flush` or `advance`.
Only while a backlog drains is more than one tick open.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Sequence

import numpy as np
from msgspec import Struct, field

from aisleway.ids import normalize_id
from aisleway.messages import Event, Imu, Message, Reading, Scan, Steps, event_id
from aisleway.packing import pack_versioned, unpack_versioned
from aisleway.payloads import PayloadError, decode_imu, decode_scan, decode_steps
from aisleway.site import Site
from aisleway.times import MILLISECONDS_FROM, to_seconds
from aisleway.topics import INPUT_KINDS, parse_topic
from gateways.formats.espresense import without_keys
from gateways.formats.interface import Format
from gateways.formats.routing import FORMATS, format_in
from gateways.formats.statuses import Statuses
from streams.stages import tally
from streams.stages.backlog import LONGEST_SPOOL_S, Backlog
from streams.stages.clocks import SenderClock
from streams.stages.fleet import Fleet, gateway_vitals
from streams.stages.records import FILTERED, WIFI, Batch, Motion, Readings, shard_of
from streams.stages.sorting import Problem, ScanHeader, Sorter

HOLD_BACK_S = 0.75
"""Under 1 s, so that a reading's position is out within 2 s of it, with time left to compute."""
IDLE_TICKS = 90
"""Ticks that still run in a silence: enough to announce every device gone. The rest of a longer one is skipped."""

_STATE_FORM, _STATE_VERSION = "ingest checkpoint", 1
_FORGET_SENDER_S = 600.0
_MAX_SENDERS = 200_000
_MAX_TIME = 1e15
_CLOCK_WARNING_S = 2.0
_MAX_PROBLEMS = 100
_SENDING_S = 10.0
"""A gateway that was heard this lately is running: an agent speaks at least every 5 s."""


class _State(Struct):
    tick: int | None = None
    """The open tick."""
    arrival: float = 0.0
    clocks: dict[str, SenderClock] = {}
    aliases: dict[str, str] = {}
    """The device that advertises each id."""
    new_aliases: dict[str, str] = {}
    """They hold from the next tick, so that it makes no difference when this one is flushed."""
    unplaced: dict[str, float] = {}
    """Gateways that are not anchors, and since when."""
    new_unplaced: dict[str, float] = {}
    ahead: set[int] = set()
    """Later ticks that a backlog has put messages in."""
    translators: dict[str, bytes] = {}
    """What each format's translator remembered at the last save."""
    fleet: Fleet = field(default_factory=Fleet)


class _Arrived(Struct):
    """What has come for one tick and is in no batch yet."""

    headers: list[ScanHeader] = []
    readings: list[Reading] = []
    motions: list[Motion] = []


class Ingest:
    def __init__(self, site: Site, shards: int = 1) -> None:
        self.problems: deque[Problem] = deque(maxlen=_MAX_PROBLEMS)
        """The latest things that could not be used. The driver takes them out and logs them."""
        self.arrival = 0.0
        """The arrival that the last message was given. It is earlier than its stamp if it waited in the broker."""
        self._site = site
        self._shards = shards
        self._sorter = Sorter(site)
        self._translators = {each.name: each.translator() for each in FORMATS}
        self._state = _State()
        self._backlog = Backlog()
        self._arrived: defaultdict[int, _Arrived] = defaultdict(_Arrived)
        self._events: list[Event] = []
        self._tally: Counter[str] = Counter()

    @property
    def tick(self) -> int | None:
        """The open tick. Every earlier one is closed."""
        return self._state.tick

    @property
    def is_ahead(self) -> bool:
        """Later ticks hold messages. A driver that may crash saves the state before it acknowledges them."""
        return bool(self._state.ahead)

    def accept(self, message: Message) -> list[Batch]:
        """Take one message. Returns the batches of the ticks that its arrival closes.

        A message whose topic names no site is taken to be this site's: the driver has routed it.
        """
        self.arrival = message.arrival
        topic = parse_topic(message.topic)
        foreign = None
        if topic is None or topic.site != self._site.id or topic.kind not in INPUT_KINDS:
            foreign = format_in(message) if topic is None or topic.site == self._site.id else None
            if foreign is None:
                self._tally[tally.MESSAGE_NOT_INPUT] += 1
                return []
            if isinstance(foreign, Statuses):
                self._take_status(foreign, message)
                return []
            message = without_keys(message)
        if message.retained:
            self._tally[tally.MESSAGE_RETAINED] += 1
            return []
        payloads: Sequence[Scan | Imu | Steps]
        try:
            if topic and not foreign:
                sender = self._sender(topic.name)
                payload = self._decode(topic.kind, message)
                t, payloads = payload.t, (payload,)
            elif foreign and (translated := self._translate(foreign, message)):
                sender, t, payloads = translated
            else:
                return []
        except ValueError as error:
            self._tally[tally.MESSAGE_MALFORMED] += 1
            self.problems.append(Problem(message.topic, str(error)))
            return []
        state, backlog, now = self._state, self._backlog, message.arrival
        waited_s = 0.0
        if backlog.is_draining or now < backlog.alert_until:
            clock, waited_s = state.clocks.get(sender), _waited_s(payloads)
            sent = t - waited_s + (clock.offset if clock else 0.0)
            backlog.note_return(sender, now)
            self.arrival = backlog.place(now, sent, clock is not None, state.arrival)
        draining = backlog.is_draining
        closed = self.advance(now)
        arrival = max(self.arrival, state.arrival)
        tick = math.ceil(arrival - HOLD_BACK_S)
        if draining and tick != state.tick:
            state.ahead.add(tick)
        self._tally[tally.MESSAGE_ACCEPTED] += 1
        by_stamp = draining and sender in state.clocks and backlog.trusts_arrivals(now)
        reached = min(arrival + waited_s, now) if waited_s else arrival
        offset = self._clock_offset(sender, now if by_stamp else reached, t)
        if sender in self._site.anchor_index:
            self._events += state.fleet.note_message(sender, tick)
        for payload in payloads:
            if payload.advertises is not None:
                self._learn_alias(message.topic, sender, payload.advertises)
            if isinstance(payload, Scan):
                self._take_scan(message.topic, sender, payload, offset, tick)
            elif self._site.admits(sender) and sender not in self._site.anchor_index:
                imu, steps = (payload, None) if isinstance(payload, Imu) else (None, payload)
                self._arrived[tick].motions.append(Motion(sender, offset, imu, steps))
        return closed

    def advance(self, now: float) -> list[Batch]:
        """Everything that arrived before `now` has been given to `accept`. Returns the batches that this closes."""
        return self._close_until(self._backlog.complete_until(now) if self._backlog.is_draining else now)

    def expect_backlog(self, now: float) -> None:
        """Messages have waited in the broker, because the driver was away or behind; it reads again from `now`.

        Until they have drained, time follows the senders' corrected clocks rather than the arrivals, so none is late.
        """
        state = self._state
        if state.tick is not None:
            clocks = ((anchor.id, state.clocks.get(anchor.id)) for anchor in self._site.anchors)
            gateways = (name for name, clock in clocks if clock and clock.last_arrival > state.arrival - _SENDING_S)
            self._backlog.expect(now, state.arrival, self.is_ahead, gateways)

    def flush(self) -> list[Batch]:
        """What has come so far in the open ticks, for a driver that wants to pass it on early."""
        if self._state.tick is None:
            return []
        ticks = sorted({self._state.tick, *self._arrived})
        batches = [batch for tick in ticks for batch in self._batches(tick, closes=False)]
        return [b for b in batches if len(b.readings) or b.motions or b.links or b.events or b.tally]

    def save(self) -> bytes:
        """Call `flush` first: the saved state holds no readings."""
        self._state.translators = {name: saved for name, each in self._translators.items() if (saved := each.save())}
        return pack_versioned(_STATE_FORM, _STATE_VERSION, self._state)

    def restore(self, saved: bytes) -> None:
        self._state = unpack_versioned(_STATE_FORM, _STATE_VERSION, saved, _State)
        self._state.fleet.keep_only(self._site)
        for name, translator in self._translators.items():
            if remembered := self._state.translators.get(name):
                translator.restore(remembered)

    def _sender(self, spelling: str) -> str:
        name = normalize_id(spelling)
        anchor = self._site.anchor_index.get(name)
        return name if anchor is None else self._site.anchors[anchor].id

    def _decode(self, kind: str, message: Message) -> Scan | Imu | Steps:
        payload: Scan | Imu | Steps
        faults: list[str] = []
        if kind == "scan":
            payload, faults = decode_scan(message.payload)
        else:
            payload = decode_imu(message.payload) if kind == "imu" else decode_steps(message.payload)
        if not abs(payload.t) < _MAX_TIME:
            raise PayloadError(f"`t` is {payload.t:g}, which is not a time")
        if payload.t >= MILLISECONDS_FROM:
            _to_seconds(payload)
        if faults:
            self._drop_readings(message.topic, faults)
        return payload

    def _translate(self, foreign: Format, message: Message) -> tuple[str, float, Sequence[Scan | Imu | Steps]] | None:
        """The sender, its clock and the native records. None for a message that has been counted and is done with."""
        translation = self._translators[foreign.name].translate(message)
        if translation is None or translation.is_repeat:
            self._tally[tally.MESSAGE_REPEATED if translation else tally.MESSAGE_NOT_INPUT] += 1
            return None
        sender = self._sender(translation.sender)
        if not abs(translation.t or 0) < MILLISECONDS_FROM:
            raise PayloadError(f"its time is {translation.t:g} s, which is not a time")
        if translation.faults:
            self._drop_readings(message.topic, translation.faults)
        if translation.t is None:
            self._tally[tally.MESSAGE_ACCEPTED] += 1
            return None
        if translation.if_listed and isinstance(scan := translation.payloads[0], Scan):
            listed = list(filter(self._sorter.is_listed, translation.if_listed))
            scan.readings += listed
            if passing := len(translation.if_listed) - len(listed):
                self._tally[tally.PASSER_BY] += passing
        return sender, translation.t, translation.payloads

    def _take_status(self, statuses: Statuses, message: Message) -> None:
        """A will has no time and a retained status an old one, so neither moves the clocks or the ticks."""
        try:
            gateway, status = self._sender(statuses.sender(message) or ""), statuses.status(message)
        except ValueError as error:
            self._tally[tally.MESSAGE_MALFORMED] += 1
            self.problems.append(Problem(message.topic, str(error)))
            return
        if status is None or gateway not in self._site.anchor_index:
            self._tally[tally.MESSAGE_NOT_INPUT] += 1
            return
        self._tally[tally.MESSAGE_STATUS] += 1
        tick, clock = math.ceil(message.arrival - HOLD_BACK_S), self._state.clocks.get(gateway)
        self._events += self._state.fleet.note_status(gateway, status, message.retained, tick)
        if not message.retained:
            self._events += gateway_vitals(gateway, status, clock.offset if clock else None, tick)

    def _drop_readings(self, topic: str, faults: Sequence[str]) -> None:
        self._tally[tally.MALFORMED] += len(faults)
        self.problems.append(Problem(topic, f"a reading was dropped: {faults[0]}"))

    def _close_until(self, arrival: float) -> list[Batch]:
        state = self._state
        if arrival > state.arrival:
            state.arrival = arrival
        if state.tick is not None and state.arrival <= state.tick + HOLD_BACK_S:
            return []
        first, target = state.tick, math.ceil(state.arrival - HOLD_BACK_S)
        state.tick = target
        if first is None:
            return []
        ticks = {tick for busy in (first, *state.ahead) for tick in range(busy, min(target, busy + IDLE_TICKS))}
        closed = [batch for tick in sorted(ticks) for batch in self._batches(tick, closes=True)]
        state.ahead = {tick for tick in state.ahead if tick > target}
        state.aliases |= state.new_aliases
        state.unplaced |= state.new_unplaced
        state.new_aliases, state.new_unplaced = {}, {}
        if target // 60 != first // 60:
            self._forget_silent_senders()
        return closed

    def _forget_silent_senders(self) -> None:
        state = self._state
        since = state.arrival - _FORGET_SENDER_S
        anchors = self._site.anchor_index
        state.clocks = {name: c for name, c in state.clocks.items() if c.last_arrival > since or name in anchors}
        state.aliases = {name: owner for name, owner in state.aliases.items() if owner in state.clocks}
        state.unplaced = {name: t for name, t in state.unplaced.items() if name in state.clocks}

    def _clock_offset(self, sender: str, arrival: float, sent: float) -> float:
        state = self._state
        clock = state.clocks.get(sender)
        if clock is None:
            clock = SenderClock.first(arrival, sent)
            if len(state.clocks) < _MAX_SENDERS:
                state.clocks[sender] = clock
        offset = clock.observe(arrival, sent)
        if abs(clock.offset - clock.announced) > _CLOCK_WARNING_S and sender in self._site.anchor_index:
            clock.announced = clock.offset
            error = f"{abs(clock.offset):.0f} s {'behind' if clock.offset > 0 else 'ahead'}; its times are corrected"
            self._warn(
                "clock",
                sender,
                f"the clock of {sender} is {error if clock.offset else 'right again'}",
                round(clock.offset, 3),
            )
        return offset

    def _learn_alias(self, topic: str, sender: str, spelling: str) -> None:
        state = self._state
        try:
            name = normalize_id(spelling)
        except ValueError as error:
            self.problems.append(Problem(topic, f"`advertises` was dropped: {error}"))
            return
        if state.aliases.get(name) != sender and len(state.aliases) + len(state.new_aliases) < _MAX_SENDERS:
            state.new_aliases[name] = sender

    def _take_scan(self, topic: str, sender: str, scan: Scan, offset: float, tick: int) -> None:
        state = self._state
        if scan.gateway and sender not in self._site.anchor_index:
            if sender not in state.unplaced and sender not in state.new_unplaced and sender in state.clocks:
                state.new_unplaced[sender] = state.arrival
                self._warn("unplaced", sender, f"the gateway {sender} is waiting to be placed: add it to the anchors")
            self._tally[tally.UNPLACED_GATEWAY] += len(scan.readings)
            return
        if scan.readings:
            arrived, flags = self._arrived[tick], (scan.radio == "wifi") * WIFI + scan.filtered * FILTERED
            arrived.headers.append(ScanHeader(topic, sender, len(scan.readings), scan.t, offset, flags))
            arrived.readings += scan.readings
        for battery in scan.batteries or ():
            if name := self._sorter.name_of(battery.id, battery.mac):
                self._events += state.fleet.note_battery(self._site, name, battery.volts, tick)

    def _warn(self, kind: str, gateway: str, detail: str, value: float | None = None) -> None:
        t = float(self._state.tick or 0)
        self._events.append(Event(event_id(kind, t, gateway), t, kind, anchor=gateway, detail=detail, value=value))

    def _batches(self, tick: int, closes: bool) -> list[Batch]:
        readings, links = Readings.empty(), None
        arrived = self._arrived.pop(tick, None) or _Arrived()
        if arrived.headers:
            state = self._state
            readings, links, counted, problems = self._sorter.sort(
                arrived.headers, arrived.readings, state.aliases, state.unplaced
            )
            self._tally.update(counted)
            self.problems.extend(problems)
        batches = [Batch(shard, tick, closes, readings) for shard in range(self._shards)]
        if self._shards > 1 and len(readings):
            shard = np.array([shard_of(name, self._shards) for name in readings.names])[readings.subject]
            for batch in batches:
                batch.readings = readings.take(shard == batch.shard).compact()
        for motion in arrived.motions:
            batches[shard_of(motion.device, self._shards)].motions.append(motion)
        batches[0].links = links.compact() if links else None
        batches[0].events, batches[0].tally = self._events, dict(self._tally)
        self._events, self._tally = [], Counter()
        return batches


def _waited_s(payloads: Sequence[Scan | Imu | Steps]) -> float:
    first = payloads[0] if payloads else None
    return first.waited if isinstance(first, Scan) and 0 < first.waited <= LONGEST_SPOOL_S else 0.0


def _to_seconds(payload: Scan | Imu | Steps) -> None:
    """Mend a message whose times are in milliseconds."""
    payload.t /= 1000
    if isinstance(payload, Imu):
        payload.times = [to_seconds(t) for t in payload.times]
        return
    for entry in payload.readings if isinstance(payload, Scan) else payload.steps:
        if entry.t is not None:
            entry.t = to_seconds(entry.t)
