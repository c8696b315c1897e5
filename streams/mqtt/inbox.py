"""What the link to the broker tells the pipelines, in the order in which it happened."""

import threading
from collections import deque
from typing import NamedTuple

from aisleway.messages import Message


class Watermark(NamedTuple):
    """All that arrived before `t` lies ahead of this in the inbox."""

    t: float


class Resumed(NamedTuple):
    """The messages that follow may have waited in the broker, which is read again from `t`."""

    t: float


InboxEntry = Message | Watermark | Resumed


class Inbox:
    """Between one writer and one reader. It drops nothing: the writer stops reading its socket while `is_full`."""

    def __init__(self, max_entries: int = 20_000, max_bytes: int = 32 << 20) -> None:
        self._max_entries, self._max_bytes = max_entries, max_bytes
        self._entries: deque[InboxEntry] = deque()
        self._rung = threading.Event()
        # One counter for each thread, so that a message costs no lock.
        self._bytes_in = self._bytes_out = 0

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def is_full(self) -> bool:
        return len(self._entries) >= self._max_entries or self._bytes_in - self._bytes_out >= self._max_bytes

    def add(self, message: Message) -> None:
        """The reader sleeps on until the next mark, and so takes messages in batches."""
        self._bytes_in += len(message.payload)
        self._entries.append(message)

    def mark(self, mark: Watermark | Resumed) -> None:
        self._entries.append(mark)
        self.wake()

    def wake(self) -> None:
        """Wake the reader."""
        self._rung.set()

    def take(self, timeout_s: float) -> list[InboxEntry]:
        """All that is there after the next mark, or after the timeout."""
        self._rung.wait(timeout_s)
        self._rung.clear()
        entries = [self._entries.popleft() for _ in range(len(self._entries))]
        self._bytes_out += sum(len(entry.payload) for entry in entries if isinstance(entry, Message))
        return entries
