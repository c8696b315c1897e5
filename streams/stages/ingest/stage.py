"""The ingest stage: one site's MQTT messages go in, and batches of readings for the shards come out.

The methods are in the order in which a message travels:

1. Decode: check the sender's rate limit, and parse the payload.
2. Time: choose the message's tick, allowing for a backlog, and update the sender's clock.
3. Identity: record the emitter id that the sender claims, and queue its readings for that tick.
4. Classify and batch: when the tick closes, work out what each reading is about, and split the readings by shard.

Tick T holds what arrives up to T + HOLD_BACK_S, so its readings were heard around T, and its positions use nothing
later. Batches depend on the messages and their arrival times alone, not on when a driver calls `flush` or `advance`.
More than one tick is open only while a backlog drains.

With pseudonyms, a raw id gets no further than this stage's memory: it is in no batch, no problem and no saved state.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Container, Sequence

from msgspec import Struct

from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.messages import Event, Imu, Message, Scan
from aisleway.pseudonyms import Pseudonyms
from aisleway.site.records import Site
from streams.mapped_emitters import mapped_emitters
from streams.stages import tally
from streams.stages.ingest.backlog import LONGEST_SPOOL_S, Backlog
from streams.stages.ingest.classification import ArrivedScan, ReadingClassifier
from streams.stages.ingest.clocks import SenderClock
from streams.stages.ingest.decoding import DecodedStatus, MessageDecoder, Payload
from streams.stages.ingest.diagnostics import IngestDiagnostics
from streams.stages.ingest.emitters import EmitterDirectory
from streams.stages.ingest.fleet_health import FleetHealth, GatewayHealth, clock_warning, gateway_status_events
from streams.stages.ingest.senders import SenderRegistry
from streams.stages.ingest.state import IngestState
from streams.stages.records import IngestBatch, MotionMessage, Readings, batches_by_shard

HOLD_BACK_S = 0.625
"""How long a tick stays open after its own second. It is under 1 s, so that a position is out within 2 s of its
readings, with time left to compute."""
IDLE_TICKS = 90
"""The number of ticks that still run once messages stop: enough to announce every device gone. The rest of a longer
silence is skipped."""

_STATE_FORM, _STATE_VERSION = "ingest checkpoint", 1
_FORGET_IDS_S = 1800
"""How often the caches of raw ids are cleared, so that the ids of devices that have left do not stay in memory."""
_CLOCK_WARNING_S = 2.0
"""The change in an anchor's clock offset above which a `clock` event announces it."""
_SENDING_S = 10.0
"""How recently a gateway must have been heard to count as running. An agent sends at least every 5 s."""


class _PendingTick(Struct):
    """The scans and motion messages that have arrived for one tick and are not in a batch yet."""

    scans: list[ArrivedScan] = []
    motions: list[MotionMessage] = []


class _KnownGateway(Struct, gc=False):
    """Everything that the fast path needs about an anchor that sends native scans, found in one look-up by topic."""

    topic: str
    name: str
    clock: SenderClock
    health: GatewayHealth


class _MappedEmitters(Struct):
    """The emitters of the radio map in force, behind a reference that stays the same when the model changes."""

    emitters: Container[str]

    def __contains__(self, name: object) -> bool:
        return name in self.emitters


class IngestStage:
    """Turns one site's messages, given in order of arrival, into one batch per tick and shard."""

    def __init__(self, site: Site, shards: int = 1, mapped: Container[str] | None = None) -> None:
        """Create the stage. `mapped` holds the radio map's emitters, which get no pseudonyms; see `mapped_emitters`.

        Leaving `mapped` out is deprecated for a site with pseudonyms and a model, since the model must then be read.
        """
        if mapped is None and site.privacy.pseudonyms and site.model:
            advice = "pass mapped=streams.mapped_emitters.mapped_emitters(site)"
            warnings.warn(f"letting IngestStage load the site's model is deprecated; {advice}", DeprecationWarning, 2)
            mapped = mapped_emitters(site)
        self._site, self._shards = site, shards
        self._mapped = _MappedEmitters(() if mapped is None else mapped)
        self._pseudonyms = Pseudonyms(site, self._mapped) if site.privacy.pseudonyms else None
        self._diagnostics = IngestDiagnostics(self._pseudonyms)
        self._emitters = EmitterDirectory(site)
        self._decoder = MessageDecoder(site, self._emitters, self._diagnostics, self._pseudonyms)
        self._backlog = Backlog()
        self._classifier = ReadingClassifier(site, self._diagnostics, self._pseudonyms, self._emitters)
        self._pending: defaultdict[int, _PendingTick] = defaultdict(_PendingTick)
        self._events: list[Event] = []
        self._accepted = 0
        self.arrival = 0.0
        """The arrival time assigned to the last message. It is earlier than the driver's if the message had waited."""
        self.problems = self._diagnostics.problems
        """The latest inputs that could not be used, each with its cause. The driver removes and logs them."""
        self._use_state(IngestState())

    @property
    def tick(self) -> int | None:
        """The open tick. Every earlier one is closed."""
        return self._state.tick

    @property
    def is_ahead(self) -> bool:
        """Whether ticks after the open one hold messages. If so, a driver saves the state before acknowledging them."""
        return bool(self._state.ahead)

    def accept(self, message: Message) -> list[IngestBatch]:
        """Process one message, and return the batches of the ticks that its arrival closes.

        Nearly all of a large store's messages are a healthy gateway's scan for the open tick. This method is the fast
        path for those, and leaves exactly the state that `_accept_any` would. Read that method first.
        """
        topic, data, now, retained = message
        state, gateway = self._state, self._known_gateways.get(topic)
        if gateway is None or retained or gateway.health.fault or not state.arrival <= now <= self._fast_path_until:
            return self._accept_any(message)
        name, clock, tick = gateway.name, gateway.clock, state.tick or 0
        if (scan := self._decoder.decode_plain_scan(name, data, now)) is None:
            return self._accept_any(message)
        self.arrival = state.arrival = now
        self._accepted += 1
        if (offset := clock.observe(now, scan.t)) or clock.announced:
            self._announce_clock(name, clock)
        if tick > gateway.health.heard:
            gateway.health.heard = tick
        if scan.advertises is not None:
            self._senders.claim(topic, name, name, scan.advertises)
        if scan.readings:
            self._pending[tick].scans.append(ArrivedScan(gateway.topic, name, offset, scan))
        if scan.batteries:
            self._record_batteries(scan, tick)
        return []

    def _accept_any(self, message: Message) -> list[IngestBatch]:
        """Process a message of any kind, and return the batches of the ticks that its arrival closes."""
        # 1. Decode.
        now = self.arrival = message.arrival
        if (decoded := self._decoder.decode_any(message)) is None:
            return []
        if isinstance(decoded, DecodedStatus):
            self._record_status(decoded)
            return []
        topic, sender, is_anchor, t, payloads = decoded
        state, backlog, senders = self._state, self._backlog, self._senders
        keeps_id = is_anchor or self._pseudonyms is None
        name = sender if keeps_id else senders.name_of(sender, payloads, math.ceil(now - HOLD_BACK_S))

        # 2. Time: choose the tick, closing any that are over, and update the sender's clock.
        if backlog.is_draining or now < backlog.alert_until:
            closed, tick, arrival = self._place_in_backlog(name, t, payloads, now)
        elif state.tick is not None and state.arrival <= now <= state.tick + HOLD_BACK_S:
            closed, tick, arrival, state.arrival = [], state.tick, now, now
        else:
            closed, arrival = self._close_until(now), state.arrival
            tick = math.ceil(arrival - HOLD_BACK_S)
        self._accepted += 1
        clock = state.clocks.get(name) or senders.register(topic, sender, name, arrival, t)
        offset = clock.observe(arrival, t)

        # An anchor's message also shows that the gateway is alive, and opens the fast path for the next ones.
        if is_anchor:
            if offset or clock.announced:
                self._announce_clock(name, clock)
            self._events += state.fleet.record_message(name, tick)
            if tick == state.tick and not backlog.is_draining and state.arrival >= backlog.alert_until:
                self._fast_path_until = tick + HOLD_BACK_S
            # The table needs a bound, because one anchor's topic can be spelt in endless ways.
            has_room = len(self._known_gateways) < 2 * len(self._site.anchor_index)
            if has_room and self._decoder.is_scan(topic):
                self._known_gateways[topic] = _KnownGateway(topic, name, clock, state.fleet.gateways[name])

        # 3. Identity: record the sender's claim, and queue what it sent until the tick closes.
        for payload in payloads:
            if payload.advertises is not None:
                senders.claim(topic, sender, name, payload.advertises)
            if not isinstance(payload, Scan):
                if not is_anchor and self._site.admits(sender):
                    payload.advertises = None
                    imu, steps = (payload, None) if isinstance(payload, Imu) else (None, payload)
                    motion = MotionMessage(senders.published_id(sender, tick), offset, imu, steps)
                    self._pending[tick].motions.append(motion)
            elif payload.gateway and not is_anchor:
                self._events += senders.record_unplaced(sender, payload)
            else:
                if payload.readings:
                    self._pending[tick].scans.append(ArrivedScan(topic, sender, offset, payload))
                if payload.batteries:
                    self._record_batteries(payload, tick)
        return closed

    def _record_status(self, decoded: DecodedStatus) -> None:
        """Update a gateway's health from its status message.

        A status moves neither the clocks nor the ticks, because an MQTT will has no time and a retained status has an
        old one.
        """
        gateway, status, message = decoded.gateway, decoded.status, decoded.message
        tick, clock = math.ceil(message.arrival - HOLD_BACK_S), self._state.clocks.get(gateway)
        self._events += self._state.fleet.record_status(gateway, status, message.retained, tick)
        if not message.retained:
            self._events += gateway_status_events(gateway, status, clock.offset if clock else None, tick)

    def expect_backlog(self, now: float) -> None:
        """Prepare for messages that waited in the broker while the driver was away or behind. It reads on from `now`.

        Until they have drained, time follows the senders' corrected clocks rather than the arrivals, so none is late.
        """
        state = self._state
        state.rate_limiter.expect_backlog(now)
        self._fast_path_until = -math.inf
        if state.tick is not None:
            clocks = ((anchor.id, state.clocks.get(anchor.id)) for anchor in self._site.anchors)
            gateways = (name for name, clock in clocks if clock and clock.last_arrival > state.arrival - _SENDING_S)
            self._backlog.expect(now, state.arrival, self.is_ahead, gateways)

    def _place_in_backlog(
        self, name: str, t: float, payloads: Sequence[Payload], now: float
    ) -> tuple[list[IngestBatch], int, float]:
        """Choose the tick of a message that may have waited in a queue.

        Return the batches that close, that tick, and the arrival time that the sender's clock is to learn from.
        """
        state, backlog = self._state, self._backlog
        self._fast_path_until = -math.inf
        clock, waited_s = state.clocks.get(name), _waited_s(payloads)
        backlog.record_reconnect(name, now)
        self.arrival = backlog.estimate_arrival(
            now, t - waited_s + (clock.offset if clock else 0.0), bool(clock), state.arrival
        )
        draining = backlog.is_draining
        closed = self.advance(now)
        arrival = max(self.arrival, state.arrival)
        tick = math.ceil(arrival - HOLD_BACK_S)
        if draining and tick != state.tick:
            state.ahead.add(tick)
        if draining and name in state.clocks and backlog.trusts_arrivals(now):
            return closed, tick, now
        return closed, tick, min(arrival + waited_s, now) if waited_s else arrival

    def _announce_clock(self, name: str, clock: SenderClock) -> None:
        """Raise a `clock` event if an anchor's clock offset has changed enough since the last one."""
        if abs(clock.offset - clock.announced) > _CLOCK_WARNING_S:
            clock.announced = clock.offset
            self._events.append(clock_warning(name, clock.offset, self._state.tick or 0))

    def _record_batteries(self, scan: Scan, tick: int) -> None:
        for battery in scan.batteries or ():
            if raw_id := self._emitters.name_of(battery.id, battery.mac):
                name = self._senders.published_id(raw_id, tick)
                self._events += self._state.fleet.record_battery(self._site, name, battery.volts, tick)

    def advance(self, now: float) -> list[IngestBatch]:
        """Close the ticks that are over at `now`, and return their batches.

        The driver must have given `accept` every message that arrived before `now`.
        """
        return self._close_until(self._backlog.complete_until(now) if self._backlog.is_draining else now)

    def _close_until(self, arrival: float) -> list[IngestBatch]:
        """Move the stage's time forward to `arrival`, and return the batches of the ticks that close."""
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
        closed = [batch for tick in sorted(ticks) for batch in self._classify_and_batch(tick, closes=True)]
        state.ahead = {tick for tick in state.ahead if tick > target}
        self._senders.start_tick(first, target)
        if target // _FORGET_IDS_S != first // _FORGET_IDS_S:
            self._classifier.clear_caches()
        return closed

    def flush(self) -> list[IngestBatch]:
        """Return batches of what the open ticks hold so far, without closing them, for a driver to pass on early."""
        if self._state.tick is None:
            return []
        ticks = sorted({self._state.tick, *self._pending})
        batches = [batch for tick in ticks for batch in self._classify_and_batch(tick, closes=False)]
        return [b for b in batches if len(b.readings) or b.motions or b.links or b.events or b.tally]

    def _classify_and_batch(self, tick: int, closes: bool) -> list[IngestBatch]:
        """Classify a tick's pending readings, and return one batch per shard. Shard 0 also carries the site's data."""
        readings, links = Readings.empty(), None
        pending = self._pending.pop(tick, None) or _PendingTick()
        if pending.scans:
            readings, links = self._classifier.classify(pending.scans, tick, self._state.aliases, self._state.unplaced)
        batches = batches_by_shard(self._shards, tick, closes, readings, pending.motions)
        batches[0].links = links.compact() if links else None
        if self._accepted:
            self._diagnostics.tally[tally.MESSAGE_ACCEPTED] += self._accepted
        batches[0].events, batches[0].tally = self._events, self._diagnostics.pop_tally()
        self._events, self._accepted = [], 0
        return batches

    def set_mapped(self, mapped: Container[str]) -> None:
        """Replace the radio map's emitters, which get no pseudonyms, for every reading that is not in a batch yet."""
        self._mapped.emitters = mapped
        if self._pseudonyms:
            self._pseudonyms.clear_cache()

    def save(self) -> bytes:
        """Return the stage's state for a checkpoint. Call `flush` first, because the state holds no readings."""
        self._state.translators = self._decoder.save()
        return pack_versioned(_STATE_FORM, _STATE_VERSION, self._state)

    def restore(self, saved: bytes) -> None:
        """Resume from what `save` returned. The site may have been edited since."""
        state = unpack_versioned(_STATE_FORM, _STATE_VERSION, saved, IngestState)
        if state.has_pseudonyms != self._site.privacy.pseudonyms:
            # Pseudonyms were turned on or off, so the shoppers have other ids. Keep only the time and the anchors.
            clocks = {name: clock for name, clock in state.clocks.items() if name in self._site.anchor_index}
            state = IngestState(
                state.tick, state.arrival, clocks, ahead=state.ahead, fleet=FleetHealth(state.fleet.gateways)
            )
        state.fleet.keep_only(self._site)
        self._decoder.restore(state.translators)
        self._use_state(state)

    def _use_state(self, state: IngestState) -> None:
        """Make `state` the stage's state, and rebuild everything that refers into it."""
        state.has_pseudonyms = self._site.privacy.pseudonyms
        self._state, self._decoder.rate_limiter = state, state.rate_limiter
        self._senders = SenderRegistry(self._site, state, self._diagnostics, self._pseudonyms)
        self._known_gateways: dict[str, _KnownGateway] = {}
        self._fast_path_until = -math.inf
        """The last arrival time at which the fast path is valid. Until then no tick closes, no backlog can start, and
        the fleet is not due for a review."""


def _waited_s(payloads: Sequence[Payload]) -> float:
    """Return how long a scan says that it waited in its sender's spool, or 0 if that is over `LONGEST_SPOOL_S`."""
    first = payloads[0] if payloads else None
    return first.waited if isinstance(first, Scan) and 0 < first.waited <= LONGEST_SPOOL_S else 0.0
