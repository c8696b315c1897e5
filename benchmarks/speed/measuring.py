"""What the measurements share: their result, and a way to compare costs on a machine that has other work."""

import time
from collections.abc import Iterator, Mapping
from typing import NamedTuple


class Result(NamedTuple):
    """The outcome of one measurement: its headline figure, and the details behind it."""

    figure: float
    details: Mapping[str, object]


Work = Iterator[int]
"""Some work to be timed, as an iterator. Each step does a slice of it, and yields how many units that was."""


def costs_us(sides: Mapping[str, Work]) -> dict[str, float]:
    """Return each side's CPU time per unit of work, in µs.

    The sides take turns until one ends, so a busy spell slows them alike.
    """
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
    """Run the first steps of some work untimed, and return the rest.

    The first steps load kernels and find the devices.
    """
    for _ in range(steps):
        next(work)
    return work
