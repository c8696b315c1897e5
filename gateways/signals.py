"""Turns Ctrl-C and SIGTERM into a request to stop, rather than an exception at an arbitrary line."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def stop_on_signals() -> Iterator[threading.Event]:
    """Yield an event that is set on SIGINT or SIGTERM. Call this from the main thread only."""
    stop = threading.Event()

    def request_stop(*_: object) -> None:
        # The handler may have interrupted `stop.wait` while it holds the lock that `stop.set` needs.
        threading.Thread(target=stop.set).start()

    previous = {number: signal.signal(number, request_stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
