"""What ingest has counted since its last batch, and what it could not use."""

import re
from collections import Counter, deque
from typing import NamedTuple

from aisleway.pseudonyms import Pseudonyms

_MAX_PROBLEMS = 100
_LONGEST_TEXT = 300
_QUOTED = re.compile(r"""(?<!\w)(?:(['"]).*\1|['"].*)""", re.DOTALL)
"""A cause puts whatever it repeats of a message in quotes."""


class Problem(NamedTuple):
    """Something that could not be used, for the log."""

    topic: str
    cause: str


class IngestDiagnostics:
    def __init__(self, pseudonyms: Pseudonyms | None) -> None:
        self.tally: Counter[str] = Counter()
        self.problems: deque[Problem] = deque(maxlen=_MAX_PROBLEMS)
        self._pseudonyms = pseudonyms

    def report(self, topic: str, sender: str | None, t: float, cause: str) -> None:
        """With pseudonyms, the topic and all that is quoted are left out, since either may hold a shopper's id."""
        if pseudonyms := self._pseudonyms:
            name = pseudonyms.published_id(sender, pseudonyms.day(t)) if sender else "a sender with no usable id"
            topic, cause = f"from {name}", _QUOTED.sub("'…'", cause)
        self.problems.append(Problem(topic[:_LONGEST_TEXT], cause[:_LONGEST_TEXT]))

    def take_tally(self) -> dict[str, int]:
        counted = dict(self.tally)
        self.tally.clear()
        return counted
