"""Finds the quiet span of each second, in which work that holds the GIL delays no position."""

import time

from streams.stages.ingest.stage import HOLD_BACK_S

_QUIET_PHASE_S = (0.375, 0.625)
"""The quiet span of each second, counted from a tick's close: its positions are out, and the next tick is far off."""


def seconds_until_quiet(anew: bool = False) -> float:
    """Return the wait for the quiet span, which is 0 within it. With `anew`, return the wait for its next beginning."""
    phase_s = (time.time() - HOLD_BACK_S) % 1
    if not anew and _QUIET_PHASE_S[0] <= phase_s < _QUIET_PHASE_S[1]:
        return 0.0
    return (_QUIET_PHASE_S[0] - phase_s) % 1
