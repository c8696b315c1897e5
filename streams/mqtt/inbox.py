"""The queue that carries messages and time markers from the MQTT connection to the stages, in order of arrival."""

import threading
from collections import deque
from typing import NamedTuple

from aisleway.messages import Message


class Watermark(NamedTuple):
    """A marker which says that every message that arrived before `t` is ahead of it in the inbox."""

    t: float


class Resumed(NamedTuple):
    """A marker which says that reading resumed at `t`, so the messages after it may have waited in the broker."""

    t: float


InboxEntry = Message | Watermark | Resumed


class Inbox:
    """A queue of messages and markers between one writer thread and one reader thread.

    It drops nothing: the writer stops reading its socket while the inbox `is_full`.
    """

    def __init__(self, max_entries: int = 20_000, max_bytes: int = 32 << 20) -> None:
        self._max_entries, self._max_bytes = max_entries, max_bytes
        self._entries: deque[InboxEntry] = deque()
        self._wakeup = threading.Event()
        # One counter for each thread, so that a message costs no lock.
        self._bytes_in = self._bytes_out = 0

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def is_full(self) -> bool:
        return len(self._entries) >= self._max_entries or self._bytes_in - self._bytes_out >= self._max_bytes

    def add(self, message: Message) -> None:
        """Append a message without waking the reader, which wakes at the next marker and so reads in batches."""
        self._bytes_in += len(message.payload)
        self._entries.append(message)

    def add_marker(self, marker: Watermark | Resumed) -> None:
        """Append a marker, and wake the reader."""
        self._entries.append(marker)
        self.wake()

    def wake(self) -> None:
        """Wake the reader."""
        self._wakeup.set()

    def drain(self, timeout_s: float) -> list[InboxEntry]:
        """Wait until woken or until the timeout, then remove and return all entries."""
        self._wakeup.wait(timeout_s)
        self._wakeup.clear()
        entries = [self._entries.popleft() for _ in range(len(self._entries))]
        self._bytes_out += sum(len(entry.payload) for entry in entries if isinstance(entry, Message))
        return entries
