"""Dates messages that waited in a queue by when they were sent, so that they are not dropped as late.

A queue is read faster than it was filled, and unevenly: a broker may drain one subscription ahead of another, and
senders reconnect one by one. So each message goes to the tick in which it was sent, and a tick stays open until nothing
that old has come for a while. After a broker's outage the queues are the gateways' own spools, so no tick closes until
the gateways are back: it would hold only what the first of them heard.

In this file `now` is the driver's time, and `settled` is the arrival time that the ingest stage has already reached.
"""

import math
from collections.abc import Iterable

LONGEST_SPOOL_S = 300.0
"""The longest that a scan may wait in its sender's spool and still be used; an older one is late. It is limited because
live positions wait while spools drain, and open ticks take memory."""

_GAP_S = 1.5
"""The time without a call after which the driver is assumed to have been away."""
_STALE_S = 1.0
"""The age on arrival above which a message is stale, which means that it has waited in a queue."""
_EARLY_S = 0.5
"""How far a correct clock may appear to be ahead."""
_QUIET_S = 2.0
"""The longest that one sender's queue may pause while others drain."""
_RECONNECT_S = 6.0
"""The time that senders may take to reconnect after a broker's restart."""
_LATE_S = 5.0
"""How far behind the closed ticks a message must be to count as late in any case, and so keep no tick open."""
_CAUGHT_UP_S = 3.0
"""The time after the driver last announced a backlog at which it is assumed to have caught up."""


class Backlog:
    """Detects that queued messages are draining, estimates their arrival times, and says when ticks may close."""

    def __init__(self) -> None:
        self.is_draining = False
        self.alert_until = -math.inf
        """The time until which a stale message starts a drain. A later one is put down to its own sender's spool."""
        self._expected_at = self._polled_at = self._drain_ends = -math.inf
        self._newest_sent = self._oldest_sent = self._window_ends = -math.inf
        self._last_was_fresh = False
        self._awaited: set[str] = set()
        self._awaited_until = -math.inf

    def expect(self, now: float, settled: float, has_open_ticks: bool, gateways: Iterable[str] = ()) -> None:
        """Prepare for messages that may have waited until `now`. `gateways` were sending before, and are waited for."""
        if now - max(self._polled_at, settled) > _GAP_S or (has_open_ticks and not self.is_draining):
            self._start(now, settled, _RECONNECT_S)
            self._awaited, self._awaited_until = set(gateways), now + _RECONNECT_S + _QUIET_S
        elif self.is_draining and not self._last_was_fresh:
            self._drain_ends = max(self._drain_ends, now + _QUIET_S)
        self._expected_at, self.alert_until = now, now + _QUIET_S

    def record_reconnect(self, sender: str, now: float) -> None:
        """Record that a sender has been heard. If it was waited for, allow time for its spool to drain."""
        if sender in self._awaited:
            self._awaited.remove(sender)
            self._drain_ends = max(self._drain_ends, now + _QUIET_S)

    def estimate_arrival(self, now: float, sent: float, has_clock: bool, settled: float) -> float:
        """Estimate when a message reached the broker, and start a drain if it is the first stale one.

        `sent` is the time of sending by the sender's clock, corrected if `has_clock` says that its offset is known.
        """
        plausible = settled - _LATE_S < sent <= now + _EARLY_S
        stale = plausible and now - sent > _STALE_S
        if not self.is_draining:
            if not (stale and has_clock):
                return now
            self._start(now, settled, _QUIET_S)
        if not plausible:
            return settled if has_clock and sent < now else max(self._newest_sent, settled)
        self._last_was_fresh = not stale
        if stale:
            self._oldest_sent, self._drain_ends = min(self._oldest_sent, sent), now + _QUIET_S
        else:
            self._drain_ends = min(self._drain_ends, now + _QUIET_S)
        self._newest_sent = max(self._newest_sent, min(sent, now))
        # Messages that were sent close together keep their order in the queue, as they would have live.
        return max(settled, self._newest_sent if self._newest_sent - sent < _EARLY_S else sent)

    def trusts_arrivals(self, now: float) -> bool:
        """Return whether the driver has caught up, so that a sender that stays behind must have a wrong clock."""
        return now - self._expected_at > _CAUGHT_UP_S or now - self._newest_sent < _STALE_S

    def complete_until(self, now: float) -> float:
        """Return the watermark: the time before which no more messages are expected, or -inf if it cannot move yet.

        This also ends the drain once it is over.
        """
        self._polled_at = now
        if self._awaited and now < self._awaited_until:
            return -math.inf
        self._awaited.clear()
        if now >= self._drain_ends:
            self.is_draining = False
            return now
        if now < self._window_ends or self._oldest_sent == math.inf:
            return -math.inf
        oldest, self._oldest_sent, self._window_ends = self._oldest_sent, math.inf, now + _QUIET_S
        return oldest

    def _start(self, now: float, settled: float, patience_s: float) -> None:
        self._newest_sent = max(self._newest_sent, settled)
        self.is_draining, self._last_was_fresh = True, False
        self._oldest_sent, self._window_ends, self._drain_ends = math.inf, now + _QUIET_S, now + patience_s
