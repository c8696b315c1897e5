"""Ctrl-C and SIGTERM as a request to finish, rather than an exception at any line."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def stop_on_signals() -> Iterator[threading.Event]:
    """An event that either signal sets. For the main thread only."""
    stop = threading.Event()

    def request(*_: object) -> None:
        # The handler may have interrupted `stop.wait` while it holds the lock that `stop.set` needs.
        threading.Thread(target=stop.set).start()

    previous = {number: signal.signal(number, request) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
