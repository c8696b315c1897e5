"""A background thread whose exception can be raised in another thread."""

import threading
from collections.abc import Callable


class WatchedThread(threading.Thread):
    """A daemon thread that keeps the exception that ended it, so that its supervisor can notice and stop too."""

    def __init__(self, name: str, work: Callable[[], object]) -> None:
        super().__init__(name=name, daemon=True)
        self.failure: BaseException | None = None
        self._work = work

    def run(self) -> None:
        try:
            self._work()
        except BaseException as error:
            self.failure = error

    def check(self) -> None:
        """Raise the exception that ended this thread, if there is one, in the caller's thread."""
        if self.failure:
            raise self.failure
