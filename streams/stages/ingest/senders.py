"""Keeps track of who sends to a site: each sender's published id, its clock, and the emitter ids that it claims.

In this file `sender` is a raw id, and `name` is the id as it is published, which may be a pseudonym.
"""

from collections.abc import Sequence

from aisleway.ids import normalize_id
from aisleway.messages import Event, Scan
from aisleway.pseudonyms import Pseudonyms
from aisleway.site.records import Site
from streams.stages import tally
from streams.stages.ingest.clocks import SenderClock
from streams.stages.ingest.decoding import Payload
from streams.stages.ingest.diagnostics import IngestDiagnostics
from streams.stages.ingest.fleet_health import unplaced_warning
from streams.stages.ingest.identity import IdentityClaims
from streams.stages.ingest.rate_limit import MAX_SENDERS
from streams.stages.ingest.state import IngestState

_FORGET_SENDER_S = 600.0
"""The silence after which a sender that is not an anchor is forgotten, with its clock and its claims."""


class SenderRegistry:
    """Adds senders to the ingest state, records their claims, and removes them once they fall silent."""

    def __init__(
        self, site: Site, state: IngestState, diagnostics: IngestDiagnostics, pseudonyms: Pseudonyms | None
    ) -> None:
        self._site, self._state, self._diagnostics, self._pseudonyms = site, state, diagnostics, pseudonyms
        self._claims = IdentityClaims(site, state.aliases, state.new_aliases)

    def published_id(self, raw_id: str, t: float) -> str:
        """Return the id that is stored and published for `raw_id` at time `t`: its pseudonym, if it gets one."""
        return self._pseudonyms.published_id(raw_id, self._pseudonyms.day(t)) if self._pseudonyms else raw_id

    def name_of(self, sender: str, payloads: Sequence[Payload], tick: int) -> str:
        """Return the published id of a sender that is not an anchor.

        A gateway that waits to be placed keeps its raw id: it is not a shopper, and the installer needs its name.
        """
        is_gateway = any(isinstance(payload, Scan) and payload.gateway for payload in payloads)
        return sender if is_gateway else self.published_id(sender, tick)

    def register(self, topic: str, sender: str, name: str, arrival: float, sent: float) -> SenderClock:
        """Start a clock for a sender's first message, and cancel any other sender's claim on its id."""
        clocks, clock = self._state.clocks, SenderClock.first(arrival, sent)
        if len(clocks) < MAX_SENDERS or name in self._site.anchor_index:
            clocks[name] = clock
        else:
            cause = f"the site has reached its limit of {MAX_SENDERS:,} senders, so this one's clock is not followed"
            self._diagnostics.report(topic, sender, arrival, cause)
        if owner := self._claims.release(name):
            self._diagnostics.tally[tally.REFUSED_CLAIM] += 1
            cause = f"the `advertises` of {owner} was dropped: {name} is a sender itself"
            self._diagnostics.report(topic, sender, arrival, cause)
        return clock

    def claim(self, topic: str, sender: str, name: str, advertises: str) -> None:
        """Record that a sender advertises an emitter id. A claim that is refused is counted and reported."""
        state = self._state
        try:
            claimed = normalize_id(advertises)
        except ValueError as error:
            refusal: str | None = str(error)
        else:
            if self._pseudonyms and claimed not in state.clocks and claimed not in self._site.advertised_anchors:
                claimed = self.published_id(claimed, state.tick or 0)
            refusal = self._claims.claim(claimed, name, state.clocks, state.arrival)
        if refusal:
            self._diagnostics.tally[tally.REFUSED_CLAIM] += 1
            self._diagnostics.report(topic, sender, state.arrival, f"`advertises` was dropped: {refusal}")

    def record_unplaced(self, sender: str, scan: Scan) -> list[Event]:
        """Count the readings of a gateway that is not an anchor as ignored. Return a warning if the gateway is new."""
        state = self._state
        self._diagnostics.tally[tally.UNPLACED_GATEWAY] += len(scan.readings)
        if sender in state.unplaced or sender in state.new_unplaced or sender not in state.clocks:
            return []
        state.new_unplaced[sender] = state.arrival
        return [unplaced_warning(sender, state.tick or 0)]

    def start_tick(self, previous: int, tick: int) -> None:
        """Put into effect what was recorded since `previous` opened. Once a minute, forget the silent senders."""
        state = self._state
        self._claims.apply_changes()
        state.unplaced |= state.new_unplaced
        state.new_unplaced = {}
        if self._pseudonyms and self._pseudonyms.day(previous) != self._pseudonyms.day(tick):
            self._claims.keep_only(lambda _: False)  # These claims were made under yesterday's pseudonyms.
        if tick // 60 != previous // 60:
            self._forget_silent()

    def _forget_silent(self) -> None:
        state = self._state
        since = state.arrival - _FORGET_SENDER_S
        anchors = self._site.anchor_index
        state.clocks = {name: c for name, c in state.clocks.items() if c.last_arrival > since or name in anchors}
        self._claims.keep_only(state.clocks.__contains__)
        state.unplaced = {name: t for name, t in state.unplaced.items() if name in state.clocks}
