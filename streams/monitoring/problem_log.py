"""Logs input that could not be used, at a rate that a flood of bad messages cannot raise."""

import logging
from collections import deque

from aisleway.site.records import Site
from aisleway.topics import ROOT
from streams.stages.ingest.diagnostics import Problem

log = logging.getLogger(__name__)

_WINDOW_S = 60.0
_LINES_PER_WINDOW = 10
_LINES_PER_TOPIC = 3


def loggable_topic(site: Site, topic: str) -> str:
    """Return a topic shortened for the log. On a site with pseudonyms, the levels that can hold an id are cut off."""
    if site.privacy.pseudonyms:
        levels = topic.split("/")
        topic = "/".join((*levels[: 3 if levels[0] == ROOT else 1], "…"))
    return topic[:200]


class ProblemLog:
    """A rate-limited log of the problems that ingest reports: ten a minute, and at most three of them per topic."""

    def __init__(self) -> None:
        self._window_start = -_WINDOW_S
        self._topics: list[str] = []
        self._muted = False

    def drain(self, problems: deque[Problem], now: float) -> None:
        """Empty the queue, and log as many of its problems as the rate limit allows."""
        if now - self._window_start >= _WINDOW_S:
            self._window_start, self._topics, self._muted = now, [], False
        while problems:
            topic, cause = problems.popleft()
            if len(self._topics) < _LINES_PER_WINDOW and self._topics.count(topic) < _LINES_PER_TOPIC:
                self._topics.append(topic)
                log.warning("%s: %.300s", repr(topic[:200])[1:-1], cause)
            elif not self._muted:
                self._muted = True
                log.warning("more input cannot be used; it is counted, but not all of it is logged this minute")
