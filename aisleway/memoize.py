"""Memoization of functions of a string, in bounded memory however many or long the strings that senders send."""

from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakValueDictionary

T = TypeVar("T")

_MAX_ENTRIES = 1 << 16
_MAX_KEY_LENGTH = 256


class _Cache(dict[str, T]):
    """A dict that computes a missing result on look-up. It stores none for a long key, and empties itself when full."""

    def __init__(self, function: Callable[[str], T]) -> None:
        self._function = function

    def __missing__(self, text: str) -> T:
        result = self._function(text)
        if len(text) <= _MAX_KEY_LENGTH:
            if len(self) >= _MAX_ENTRIES:
                self.clear()
            self[text] = result
        return result


_CACHES: WeakValueDictionary[int, _Cache[Any]] = WeakValueDictionary()


def memoized(function: Callable[[str], T]) -> Callable[[str], T]:
    """Cache a function's results. Unlike `lru_cache`, it stores no long string, and a hit costs only a dict look-up."""
    cache = _Cache(function)
    _CACHES[id(cache)] = cache
    return cache.__getitem__


def clear_caches() -> None:
    """Empty the cache of every memoized function.

    Called periodically, this keeps the ids of people who have left from staying in memory.
    """
    for reference in _CACHES.valuerefs():
        if cache := reference():
            cache.clear()
