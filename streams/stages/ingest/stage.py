"""Ingest: one site's MQTT messages in, batches for the shards out.

Tick T takes what arrives up to T + HOLD_BACK_S, so its readings were heard around T, and its positions use nothing
later. Batches depend on the messages and their arrivals alone, not on when a driver calls `flush` or `advance`.
Only while a backlog drains is more than one tick open.

With pseudonyms, a raw id gets no further than this stage's memory: it is in no batch, no problem and no saved state.
"""

import math
from collections import defaultdict
from collections.abc import Container, Sequence

from msgspec import Struct, field

from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.ids import normalize_id
from aisleway.messages import Event, Imu, Message, Scan, Status
from aisleway.pseudonyms import Pseudonyms
from aisleway.site.records import Site
from localizers.survey_model import load_model
from streams.stages import tally
from streams.stages.ingest.backlog import LONGEST_SPOOL_S, Backlog
from streams.stages.ingest.classification import ArrivedScan, ReadingClassifier
from streams.stages.ingest.clocks import SenderClock
from streams.stages.ingest.decoding import MessageDecoder, Payload
from streams.stages.ingest.diagnostics import IngestDiagnostics
from streams.stages.ingest.fleet_health import (
    FleetHealth,
    GatewayHealth,
    clock_warning,
    gateway_status_events,
    unplaced_warning,
)
from streams.stages.ingest.identity import IdentityClaims
from streams.stages.ingest.rate_limit import MAX_SENDERS, RateLimiter
from streams.stages.records import IngestBatch, MotionMessage, Readings, batches_by_shard

HOLD_BACK_S = 0.625
"""Under 1 s, so that a reading's position is out within 2 s of it, with time left to compute."""
IDLE_TICKS = 90
"""Ticks that still run in a silence: enough to announce every device gone. The rest of a longer one is skipped."""

_STATE_FORM, _STATE_VERSION = "ingest checkpoint", 1
_FORGET_SENDER_S = 600.0
_FORGET_IDS_S = 1800
_CLOCK_WARNING_S = 2.0
_SENDING_S = 10.0
"""A gateway that was heard this lately is running: an agent speaks at least every 5 s."""


class _State(Struct):
    tick: int | None = None
    """The open tick."""
    arrival: float = 0.0
    clocks: dict[str, SenderClock] = {}
    aliases: dict[str, str] = {}
    new_aliases: dict[str, str] = {}
    """These two are `IdentityClaims`' tables."""
    unplaced: dict[str, float] = {}
    """Gateways that are not anchors, and since when."""
    new_unplaced: dict[str, float] = {}
    ahead: set[int] = set()
    """Later ticks that a backlog has put messages in."""
    translators: dict[str, bytes] = {}
    """What each format's translator remembered at the last save."""
    fleet: FleetHealth = field(default_factory=FleetHealth)
    allowance: RateLimiter = field(default_factory=RateLimiter)
    has_pseudonyms: bool = False


class _Arrived(Struct):
    """What has come for one tick and is in no batch yet."""

    scans: list[ArrivedScan] = []
    motions: list[MotionMessage] = []


class _Regular(Struct, gc=False):
    """All that is kept of an anchor that sends native scans, for one look-up."""

    topic: str
    name: str
    clock: SenderClock
    gateway: GatewayHealth


class IngestStage:
    def __init__(self, site: Site, shards: int = 1, mapped: Container[str] | None = None) -> None:
        """`mapped` holds the radio map's emitters, which get no pseudonyms. By default, those of the site's model."""
        self.arrival = 0.0
        """The arrival that the last message was given. It is earlier than its stamp if it waited in the broker."""
        self._site, self._shards = site, shards
        self._pseudonyms = None
        if site.privacy.pseudonyms:
            self._pseudonyms = Pseudonyms(site, _mapped_emitters(site) if mapped is None else mapped)
        self._books = IngestDiagnostics(self._pseudonyms)
        self.problems = self._books.problems
        """The latest things that could not be used. The driver takes them out and logs them."""
        self._sorter = ReadingClassifier(site, self._books, self._pseudonyms)
        self._intake = MessageDecoder(site, self._sorter, self._books, self._pseudonyms, self._take_status)
        self._backlog = Backlog()
        self._arrived: defaultdict[int, _Arrived] = defaultdict(_Arrived)
        self._events: list[Event] = []
        self._accepted = 0
        self._take_up(_State())

    @property
    def tick(self) -> int | None:
        """The open tick. Every earlier one is closed."""
        return self._state.tick

    @property
    def is_ahead(self) -> bool:
        """Later ticks hold messages. A driver that may crash saves the state before it acknowledges them."""
        return bool(self._state.ahead)

    def accept(self, message: Message) -> list[IngestBatch]:
        """Take one message. Returns the batches of the ticks that its arrival closes.

        Nearly all of a large store's messages are a working gateway's scan in the open tick. They take a short cut,
        which leaves the very state that `_accept_any` would.
        """
        topic, data, now, retained = message
        state, regular = self._state, self._regulars.get(topic)
        if regular is None or retained or regular.gateway.fault or not state.arrival <= now <= self._usual_until:
            return self._accept_any(message)
        name, clock, tick = regular.name, regular.clock, state.tick or 0
        if (scan := self._intake.decode_plain_scan(name, data, now)) is None:
            return self._accept_any(message)
        self.arrival = state.arrival = now
        self._accepted += 1
        if (offset := clock.observe(now, scan.t)) or clock.announced:
            self._review_clock(name, clock)
        if tick > regular.gateway.heard:
            regular.gateway.heard = tick
        if scan.advertises is not None:
            self._take_claim(topic, name, name, scan.advertises)
        if scan.readings:
            self._arrived[tick].scans.append(ArrivedScan(regular.topic, name, offset, scan))
        if scan.batteries:
            self._note_batteries(scan, tick)
        return []

    def _accept_any(self, message: Message) -> list[IngestBatch]:
        now = self.arrival = message.arrival
        if (taken := self._intake.decode(message)) is None:
            return []
        topic, sender, is_anchor, t, payloads = taken
        state, backlog = self._state, self._backlog
        name = sender if is_anchor or self._pseudonyms is None else self._name_of_sender(sender, payloads, now)
        if backlog.is_draining or now < backlog.alert_until:
            closed, tick, reached = self._place_in_backlog(name, t, payloads, now)
        elif state.tick is not None and state.arrival <= now <= state.tick + HOLD_BACK_S:
            closed, tick, reached, state.arrival = [], state.tick, now, now
        else:
            closed, reached = self._close_until(now), state.arrival
            tick = math.ceil(reached - HOLD_BACK_S)
        self._accepted += 1
        clock = state.clocks.get(name) or self._meet(topic, sender, name, reached, t)
        offset = clock.observe(reached, t)
        if is_anchor:
            if offset or clock.announced:
                self._review_clock(name, clock)
            self._events += state.fleet.note_message(name, tick)
            if tick == state.tick and not backlog.is_draining and state.arrival >= backlog.alert_until:
                self._usual_until = tick + HOLD_BACK_S
            has_room = len(self._regulars) < 2 * len(self._site.anchor_index)  # A topic has endless spellings.
            if has_room and self._intake.is_scan(topic):
                self._regulars[topic] = _Regular(topic, name, clock, state.fleet.gateways[name])
        for payload in payloads:
            if payload.advertises is not None:
                self._take_claim(topic, sender, name, payload.advertises)
            if not isinstance(payload, Scan):
                if not is_anchor and self._site.admits(sender):
                    payload.advertises = None
                    imu, steps = (payload, None) if isinstance(payload, Imu) else (None, payload)
                    self._arrived[tick].motions.append(MotionMessage(self._published(sender, tick), offset, imu, steps))
            elif payload.gateway and not is_anchor:
                self._note_unplaced(sender, payload)
            else:
                if payload.readings:
                    self._arrived[tick].scans.append(ArrivedScan(topic, sender, offset, payload))
                if payload.batteries:
                    self._note_batteries(payload, tick)
        return closed

    def advance(self, now: float) -> list[IngestBatch]:
        """Everything that arrived before `now` has been given to `accept`. Returns the batches that this closes."""
        return self._close_until(self._backlog.complete_until(now) if self._backlog.is_draining else now)

    def expect_backlog(self, now: float) -> None:
        """Messages have waited in the broker, because the driver was away or behind; it reads again from `now`.

        Until they have drained, time follows the senders' corrected clocks rather than the arrivals, so none is late.
        """
        state = self._state
        state.allowance.expect_backlog(now)
        self._usual_until = -math.inf
        if state.tick is not None:
            clocks = ((anchor.id, state.clocks.get(anchor.id)) for anchor in self._site.anchors)
            gateways = (name for name, clock in clocks if clock and clock.last_arrival > state.arrival - _SENDING_S)
            self._backlog.expect(now, state.arrival, self.is_ahead, gateways)

    def flush(self) -> list[IngestBatch]:
        """What has come so far in the open ticks, for a driver that wants to pass it on early."""
        if self._state.tick is None:
            return []
        ticks = sorted({self._state.tick, *self._arrived})
        batches = [batch for tick in ticks for batch in self._batches(tick, closes=False)]
        return [b for b in batches if len(b.readings) or b.motions or b.links or b.events or b.tally]

    def save(self) -> bytes:
        """Call `flush` first: the saved state holds no readings."""
        self._state.translators = self._intake.save()
        return pack_versioned(_STATE_FORM, _STATE_VERSION, self._state)

    def restore(self, saved: bytes) -> None:
        state = unpack_versioned(_STATE_FORM, _STATE_VERSION, saved, _State)
        if state.has_pseudonyms != self._site.privacy.pseudonyms:  # Its shoppers are under other names.
            clocks = {name: clock for name, clock in state.clocks.items() if name in self._site.anchor_index}
            state = _State(
                state.tick, state.arrival, clocks, ahead=state.ahead, fleet=FleetHealth(state.fleet.gateways)
            )
        state.fleet.keep_only(self._site)
        self._intake.restore(state.translators)
        self._take_up(state)

    def _take_up(self, state: _State) -> None:
        state.has_pseudonyms = self._site.privacy.pseudonyms
        self._state, self._intake.rate_limiter = state, state.allowance
        self._claims = IdentityClaims(self._site, state.aliases, state.new_aliases)
        self._regulars: dict[str, _Regular] = {}
        self._usual_until = -math.inf
        """Up to this arrival no tick closes, no backlog can start, and the fleet is not due for a review."""

    def _review_clock(self, name: str, clock: SenderClock) -> None:
        if abs(clock.offset - clock.announced) > _CLOCK_WARNING_S:
            clock.announced = clock.offset
            self._events.append(clock_warning(name, clock.offset, self._state.tick or 0))

    def _published(self, name: str, t: float) -> str:
        return self._pseudonyms.published_id(name, self._pseudonyms.day(t)) if self._pseudonyms else name

    def _name_of_sender(self, sender: str, payloads: Sequence[Payload], now: float) -> str:
        """A gateway that waits to be placed is no shopper, and the installer needs its name."""
        is_gateway = any(isinstance(payload, Scan) and payload.gateway for payload in payloads)
        return sender if is_gateway else self._published(sender, math.ceil(now - HOLD_BACK_S))

    def _place_in_backlog(
        self, name: str, t: float, payloads: Sequence[Payload], now: float
    ) -> tuple[list[IngestBatch], int, float]:
        """The batches that close, the message's tick, and the arrival that its sender's clock is to learn from."""
        state, backlog = self._state, self._backlog
        self._usual_until = -math.inf
        clock, waited_s = state.clocks.get(name), _waited_s(payloads)
        backlog.note_return(name, now)
        self.arrival = backlog.place(now, t - waited_s + (clock.offset if clock else 0.0), bool(clock), state.arrival)
        draining = backlog.is_draining
        closed = self.advance(now)
        arrival = max(self.arrival, state.arrival)
        tick = math.ceil(arrival - HOLD_BACK_S)
        if draining and tick != state.tick:
            state.ahead.add(tick)
        if draining and name in state.clocks and backlog.trusts_arrivals(now):
            return closed, tick, now
        return closed, tick, min(arrival + waited_s, now) if waited_s else arrival

    def _take_status(self, gateway: str, status: Status, message: Message) -> None:
        """A will has no time and a retained status an old one, so neither moves the clocks or the ticks."""
        tick, clock = math.ceil(message.arrival - HOLD_BACK_S), self._state.clocks.get(gateway)
        self._events += self._state.fleet.note_status(gateway, status, message.retained, tick)
        if not message.retained:
            self._events += gateway_status_events(gateway, status, clock.offset if clock else None, tick)

    def _close_until(self, arrival: float) -> list[IngestBatch]:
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
        self._claims.settle()
        state.unplaced |= state.new_unplaced
        state.new_unplaced = {}
        if self._pseudonyms and self._pseudonyms.day(first) != self._pseudonyms.day(target):
            self._claims.keep_only(lambda _: False)  # They are between yesterday's names.
        if target // 60 != first // 60:
            self._forget_silent_senders()
        if target // _FORGET_IDS_S != first // _FORGET_IDS_S:
            self._sorter.clear_caches()
        return closed

    def _forget_silent_senders(self) -> None:
        state = self._state
        since = state.arrival - _FORGET_SENDER_S
        anchors = self._site.anchor_index
        state.clocks = {name: c for name, c in state.clocks.items() if c.last_arrival > since or name in anchors}
        self._claims.keep_only(state.clocks.__contains__)
        state.unplaced = {name: t for name, t in state.unplaced.items() if name in state.clocks}

    def _meet(self, topic: str, sender: str, name: str, arrival: float, sent: float) -> SenderClock:
        """A sender's first message. Its id is its own from now on, whoever has claimed it."""
        clocks, clock = self._state.clocks, SenderClock.first(arrival, sent)
        if len(clocks) < MAX_SENDERS or name in self._site.anchor_index:
            clocks[name] = clock
        else:
            cause = f"the site has reached its limit of {MAX_SENDERS:,} senders, so this one's clock is not followed"
            self._books.report(topic, sender, arrival, cause)
        if owner := self._claims.release(name):
            self._books.tally[tally.REFUSED_CLAIM] += 1
            cause = f"the `advertises` of {owner} was dropped: {name} is a sender itself"
            self._books.report(topic, sender, arrival, cause)
        return clock

    def _take_claim(self, topic: str, sender: str, name: str, spelling: str) -> None:
        state = self._state
        try:
            claimed = normalize_id(spelling)
        except ValueError as error:
            refusal: str | None = str(error)
        else:
            if self._pseudonyms and claimed not in state.clocks and claimed not in self._site.advertised_anchors:
                claimed = self._published(claimed, state.tick or 0)
            refusal = self._claims.claim(claimed, name, state.clocks, state.arrival)
        if refusal:
            self._books.tally[tally.REFUSED_CLAIM] += 1
            self._books.report(topic, sender, state.arrival, f"`advertises` was dropped: {refusal}")

    def _note_unplaced(self, sender: str, scan: Scan) -> None:
        state = self._state
        if sender not in state.unplaced and sender not in state.new_unplaced and sender in state.clocks:
            state.new_unplaced[sender] = state.arrival
            self._events.append(unplaced_warning(sender, state.tick or 0))
        self._books.tally[tally.UNPLACED_GATEWAY] += len(scan.readings)

    def _note_batteries(self, scan: Scan, tick: int) -> None:
        for battery in scan.batteries or ():
            if name := self._sorter.name_of(battery.id, battery.mac):
                self._events += self._state.fleet.note_battery(
                    self._site, self._published(name, tick), battery.volts, tick
                )

    def _batches(self, tick: int, closes: bool) -> list[IngestBatch]:
        readings, links = Readings.empty(), None
        arrived = self._arrived.pop(tick, None) or _Arrived()
        if arrived.scans:
            readings, links = self._sorter.classify(arrived.scans, tick, self._claims.owners, self._state.unplaced)
        batches = batches_by_shard(self._shards, tick, closes, readings, arrived.motions)
        batches[0].links = links.compact() if links else None
        if self._accepted:
            self._books.tally[tally.MESSAGE_ACCEPTED] += self._accepted
        batches[0].events, batches[0].tally = self._events, self._books.take_tally()
        self._events, self._accepted = [], 0
        return batches


def _waited_s(payloads: Sequence[Payload]) -> float:
    first = payloads[0] if payloads else None
    return first.waited if isinstance(first, Scan) and 0 < first.waited <= LONGEST_SPOOL_S else 0.0


def _mapped_emitters(site: Site) -> frozenset[str]:
    return frozenset(load_model(site.model).maps.emitters if site.model else ())
