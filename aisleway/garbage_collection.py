"""How often Python looks for cycles of garbage."""

import gc

_OBJECTS_PER_COLLECTION = 50_000


def raise_gc_thresholds() -> None:
    """With Python's 700, the collector runs hundreds of times during the imports, and several times in a busy tick."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
