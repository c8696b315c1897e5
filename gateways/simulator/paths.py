"""Defines a walk, the true trajectory of a simulated device, which is all that the radio needs to know of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from aisleway.arrays import F64
from aisleway.errors import InputError


@dataclass(frozen=True, eq=False)
class Walk:
    """One device's trajectory, as rows of time, x, y and floor with straight lines between them.

    The device exists from the first time to the last, both included.
    """

    device: str
    times: F64
    x: F64
    y: F64
    floors: Sequence[str]
    """The floor id of each row, which holds until the next row."""

    def __post_init__(self) -> None:
        for column in ("times", "x", "y"):
            object.__setattr__(self, column, np.asarray(getattr(self, column), np.float64))
        if not 0 < len(self.times) == len(self.x) == len(self.y) == len(self.floors):
            raise InputError(f"the walk of {self.device} needs one time, x, y and floor in each row, and a row")
        if not np.isfinite([self.times, self.x, self.y]).all():
            raise InputError(f"the walk of {self.device} holds a value that is not a number")
        if (np.diff(self.times) < 0).any():
            raise InputError(f"the walk of {self.device} goes back in time")

    @classmethod
    def from_waypoints(
        cls,
        device: str,
        waypoints: Sequence[tuple[float, float]],
        start: float,
        speed_m_s: float = 1.0,
        floor: str = "1",
        pause_s: float = 0.0,
    ) -> Self:
        """Make a walk on one floor at a steady speed, which stands for `pause_s` at every waypoint."""
        if not speed_m_s > 0:
            raise InputError(f"the speed of {device} must be above zero")
        x, y = np.array(waypoints, np.float64).reshape(-1, 2).T
        times = start + np.cumsum(np.hypot(np.diff(x, prepend=x[:1]), np.diff(y, prepend=y[:1]))) / speed_m_s
        if pause_s:
            times = times.repeat(2) + pause_s * (np.arange(1, 2 * len(x) + 1) // 2)
            x, y = x.repeat(2), y.repeat(2)
        return cls(device, times, x, y, (floor,) * len(x))

    @classmethod
    def from_rows(cls, device: str, rows: Sequence[tuple[float, float, float, str]]) -> Self:
        """Make a walk from rows of t, x, y and floor. Two rows with the same time make a jump."""
        times, x, y = np.array([row[:3] for row in rows], np.float64).reshape(-1, 3).T
        return cls(device, times, x, y, tuple(row[3] for row in rows))

    @property
    def start(self) -> float:
        return float(self.times[0])

    @property
    def end(self) -> float:
        return float(self.times[-1])

    def at(self, times: F64) -> tuple[F64, F64]:
        """Return x and y at these times. Before the start or after the end, the device is at that end of the walk."""
        return np.interp(times, self.times, self.x), np.interp(times, self.times, self.y)

    def remainder(self, cut: float, start: float) -> "Walk":
        """Return the part of the walk after the time `cut`, shifted in time so that it begins at `start`."""
        x, y = self.at(np.array([cut]))
        left = self.times > cut
        times = start + np.append(0.0, self.times[left] - cut)
        floors = tuple(self.floors[-len(times) :])
        return Walk(self.device, times, np.append(x, self.x[left]), np.append(y, self.y[left]), floors)

    def rows_at(self, times: F64) -> NDArray[np.intp]:
        """Return the index of the last row at or before each time, or 0 before the start. That row gives the floor."""
        return np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)
