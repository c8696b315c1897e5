"""Tuning of Python's cyclic garbage collector for the commands that process many messages."""

import gc

_OBJECTS_PER_COLLECTION = 50_000


def raise_gc_thresholds() -> None:
    """Make the garbage collector run less often.

    At Python's default of 700 objects, it runs hundreds of times during the imports, and several times in a busy tick.
    """
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
