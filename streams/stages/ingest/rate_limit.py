"""How much one sender may send. It is counted in bytes, over windows of arrival time.

What waited in a broker arrives faster than it was sent. So a window stays open over an absence and the backlog that
follows, and allows the full rate for all of that time.
"""

from msgspec import Struct

BYTES_PER_S = 16 << 20
"""A gateway that heard each of 10,000 devices ten times a second would send about 10 MB."""
WINDOW_S = 10.0
"""A window's allowance is more than twice an agent's full spool."""
MESSAGE_BYTES = 512
"""What a message costs besides its size, and what a malformed reading does. Each is about that much work."""
STATUS_BYTES = 64 << 10
"""A status costs more, since each becomes an event."""
MAX_SENDERS = 200_000
"""Those that ingest remembers anything of."""

_WINDOW_BYTES = int(BYTES_PER_S * WINDOW_S)


class RateLimiter(Struct):
    since: float = 0.0
    until: float = 0.0
    spent: dict[str, int] = {}

    def try_acquire(self, sender: str, size: int, now: float) -> bool:
        """False, with nothing spent, if the sender has not that much left."""
        if not self.since - WINDOW_S < now < self.until:  # The machine's clock may be set back, too.
            self.since, self.until, self.spent = now, now + WINDOW_S, {}
        spent = self.spent.get(sender, 0) + size
        if spent > _WINDOW_BYTES and spent > BYTES_PER_S * (now - self.since):
            return False
        self.spent[sender] = spent
        return True

    def charge(self, sender: str, size: int) -> None:
        """For work that is done already."""
        self.spent[sender] = self.spent.get(sender, 0) + size

    def expect_backlog(self, now: float) -> None:
        self.until = now + WINDOW_S
        if len(self.spent) > MAX_SENDERS:
            self.spent = {}
