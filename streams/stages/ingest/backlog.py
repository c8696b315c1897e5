"""Messages that waited in the broker keep their time.

A queue is read faster than it was filled, and unevenly: a broker may drain one subscription ahead of another, and
senders reconnect one by one. So each message goes to the tick in which it was sent, and a tick stays open until nothing
that old has come for a while. After a broker's outage the queues are the gateways' own spools, so no tick closes until
the gateways are back: it would hold only what the first of them heard.

Times called `now` are the driver's; `settled` is where the closed ticks end.
"""

import math
from collections.abc import Iterable

LONGEST_SPOOL_S = 300.0
"""What a sender has kept for longer is late. Live positions wait while spools drain, and open ticks take memory."""

_GAP_S = 1.5
"""A driver that has not been heard from for this long has been away."""
_STALE_S = 1.0
"""A message that is this old on arrival has waited."""
_EARLY_S = 0.5
"""How far ahead a right clock may seem."""
_QUIET_S = 2.0
"""The longest that one sender's queue may pause while others drain."""
_RECONNECT_S = 6.0
"""After a broker's restart, senders may take this long to come back."""
_LATE_S = 5.0
"""A message this far behind the closed ticks is late whatever is done, so it holds nothing up."""
_CALM_S = 3.0


class Backlog:
    def __init__(self) -> None:
        self.is_draining = False
        self.alert_until = -math.inf
        """Until then a stale message starts a drain. Later it is taken for one sender's own spool."""
        self._told = self._seen = self._ends = -math.inf
        self._front = self._oldest = self._window_ends = -math.inf
        self._has_fresh = False
        self._awaited: set[str] = set()
        self._awaited_until = -math.inf

    def expect(self, now: float, settled: float, has_open_ticks: bool, gateways: Iterable[str] = ()) -> None:
        """Messages may have waited until `now`. `gateways` were sending before."""
        if now - max(self._seen, settled) > _GAP_S or (has_open_ticks and not self.is_draining):
            self._start(now, settled, _RECONNECT_S)
            self._awaited, self._awaited_until = set(gateways), now + _RECONNECT_S + _QUIET_S
        elif self.is_draining and not self._has_fresh:
            self._ends = max(self._ends, now + _QUIET_S)
        self._told, self.alert_until = now, now + _QUIET_S

    def note_return(self, sender: str, now: float) -> None:
        if sender in self._awaited:
            self._awaited.remove(sender)
            self._ends = max(self._ends, now + _QUIET_S)

    def place(self, now: float, sent: float, has_clock: bool, settled: float) -> float:
        """The best guess at when a message reached the broker. `sent` is by its sender's corrected clock, if any."""
        plausible = settled - _LATE_S < sent <= now + _EARLY_S
        stale = plausible and now - sent > _STALE_S
        if not self.is_draining:
            if not (stale and has_clock):
                return now
            self._start(now, settled, _QUIET_S)
        if not plausible:
            return settled if has_clock and sent < now else max(self._front, settled)
        self._has_fresh = not stale
        if stale:
            self._oldest, self._ends = min(self._oldest, sent), now + _QUIET_S
        else:
            self._ends = min(self._ends, now + _QUIET_S)
        self._front = max(self._front, min(sent, now))
        # Neighbours in one queue keep their order, as they would have had live.
        return max(settled, self._front if self._front - sent < _EARLY_S else sent)

    def trusts_arrivals(self, now: float) -> bool:
        """Whether the driver has caught up, so that a sender who stays steadily behind has a wrong clock."""
        return now - self._told > _CALM_S or now - self._front < _STALE_S

    def complete_until(self, now: float) -> float:
        """Nothing more is expected from before the time that this returns."""
        self._seen = now
        if self._awaited and now < self._awaited_until:
            return -math.inf
        self._awaited.clear()
        if now >= self._ends:
            self.is_draining = False
            return now
        if now < self._window_ends or self._oldest == math.inf:
            return -math.inf
        oldest, self._oldest, self._window_ends = self._oldest, math.inf, now + _QUIET_S
        return oldest

    def _start(self, now: float, settled: float, patience_s: float) -> None:
        self._front = max(self._front, settled)
        self.is_draining, self._has_fresh = True, False
        self._oldest, self._window_ends, self._ends = math.inf, now + _QUIET_S, now + patience_s
