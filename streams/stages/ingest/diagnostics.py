"""Collects the ingest stage's counts of outcomes, and its reports of input that could not be used."""

import re
from collections import Counter, deque
from typing import NamedTuple

from aisleway.pseudonyms import Pseudonyms

_MAX_PROBLEMS = 100
_LONGEST_TEXT = 300
_QUOTED = re.compile(r"""(?<!\w)(?:(['"]).*\1|['"].*)""", re.DOTALL)
"""Matches the quoted part of a cause. A cause puts in quotes whatever it repeats from a message."""


class Problem(NamedTuple):
    """A report for the log of one input that could not be used: where it came from, and why."""

    topic: str
    cause: str


class IngestDiagnostics:
    """Holds the tally since the last batch, and a bounded queue of the latest problems."""

    def __init__(self, pseudonyms: Pseudonyms | None) -> None:
        self.tally: Counter[str] = Counter()
        self.problems: deque[Problem] = deque(maxlen=_MAX_PROBLEMS)
        self._pseudonyms = pseudonyms

    def report(self, topic: str, sender: str | None, t: float, cause: str) -> None:
        """Queue a problem for the log.

        With pseudonyms, the topic and all quoted text are left out, since either may hold a shopper's id.
        """
        if pseudonyms := self._pseudonyms:
            name = pseudonyms.published_id(sender, pseudonyms.day(t)) if sender else "a sender with no usable id"
            topic, cause = f"from {name}", _QUOTED.sub("'…'", cause)
        self.problems.append(Problem(topic[:_LONGEST_TEXT], cause[:_LONGEST_TEXT]))

    def pop_tally(self) -> dict[str, int]:
        """Return the counts since the last call, and reset them."""
        counts = dict(self.tally)
        self.tally.clear()
        return counts
