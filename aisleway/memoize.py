"""Remember a function's answers for the texts that senders choose, in bounded memory however long those are."""

from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakValueDictionary

T = TypeVar("T")

_MAX_ANSWERS = 1 << 16
_LONGEST_TEXT = 256


class _Answers(dict[str, T]):
    def __init__(self, function: Callable[[str], T]) -> None:
        self._function = function

    def __missing__(self, text: str) -> T:
        answer = self._function(text)
        if len(text) <= _LONGEST_TEXT:
            if len(self) >= _MAX_ANSWERS:
                self.clear()
            self[text] = answer
        return answer


_TABLES: WeakValueDictionary[int, _Answers[Any]] = WeakValueDictionary()


def memoized(function: Callable[[str], T]) -> Callable[[str], T]:
    """Unlike `lru_cache` it keeps no long text, and a hit costs only a dict's look-up."""
    answers = _Answers(function)
    _TABLES[id(answers)] = answers
    return answers.__getitem__


def clear_caches() -> None:
    """Of every memoized function. Called now and then, it keeps the ids of people who have left out of memory."""
    for reference in _TABLES.valuerefs():
        if answers := reference():
            answers.clear()
