"""What the measurements share: their result, and a way to compare costs on a machine that has other work."""

import time
from collections.abc import Iterator, Mapping
from typing import NamedTuple


class Result(NamedTuple):
    figure: float
    details: Mapping[str, object]


Work = Iterator[int]
"""Each step does a slice of some work, and says how many units that was."""


def costs_us(sides: Mapping[str, Work]) -> dict[str, float]:
    """CPU time for a unit of each side's work. They take turns until one ends, so a busy spell slows them alike."""
    spent_s, units = dict.fromkeys(sides, 0.0), dict.fromkeys(sides, 0)
    while True:
        for name, work in sides.items():
            began = time.process_time()
            done = next(work, None)
            if done is None:
                return {name: 1e6 * spent_s[name] / units[name] for name in sides}
            spent_s[name] += time.process_time() - began
            units[name] += done


def skip(work: Work, steps: int) -> Work:
    """The same work, with its first steps done: those that load kernels and find the devices."""
    for _ in range(steps):
        next(work)
    return work
