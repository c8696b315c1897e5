"""Limits how many bytes each sender may send, over windows of arrival time.

Messages that waited in a broker arrive faster than they were sent. So a window stays open over the driver's absence and
the backlog that follows, and allows the full rate for all of that time.
"""

from msgspec import Struct

BYTES_PER_S = 16 << 20
"""The rate limit of one sender. A gateway that heard each of 10,000 devices ten times a second would send about 10 MB a
second."""
WINDOW_S = 10.0
"""The length of a window. At the full rate, one window admits more than twice an agent's full spool."""
MESSAGE_BYTES = 512
"""The bytes charged for each message on top of its size, and for each malformed reading. Either takes about as much
work as decoding that many bytes."""
STATUS_BYTES = 64 << 10
"""The bytes charged for a status on top of its size. It costs more because each status becomes an event."""
MAX_SENDERS = 200_000
"""The largest number of senders that the ingest stage keeps state for."""

_WINDOW_BYTES = int(BYTES_PER_S * WINDOW_S)


class RateLimiter(Struct):
    """Counts the bytes that each sender has spent in the window from `since` to `until`."""

    since: float = 0.0
    until: float = 0.0
    spent: dict[str, int] = {}

    def try_acquire(self, sender: str, size: int, now: float) -> bool:
        """Charge `size` bytes to a sender and return True, or return False and charge nothing if that is too much."""
        if not self.since - WINDOW_S < now < self.until:  # The machine's clock may be set back, too.
            self.since, self.until, self.spent = now, now + WINDOW_S, {}
        spent = self.spent.get(sender, 0) + size
        if spent > _WINDOW_BYTES and spent > BYTES_PER_S * (now - self.since):
            return False
        self.spent[sender] = spent
        return True

    def charge(self, sender: str, size: int) -> None:
        """Charge a sender for work that is already done, without checking its limit. A negative size is a refund."""
        self.spent[sender] = self.spent.get(sender, 0) + size

    def expect_backlog(self, now: float) -> None:
        """Keep the present window open for a backlog that starts to drain at `now`."""
        self.until = now + WINDOW_S
        if len(self.spent) > MAX_SENDERS:
            self.spent = {}
