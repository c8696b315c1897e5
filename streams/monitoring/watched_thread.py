"""A thread whose failure is not lost."""

import threading
from collections.abc import Callable


class WatchedThread(threading.Thread):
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
        """Raise in the caller's thread what ended this one."""
        if self.failure:
            raise self.failure
