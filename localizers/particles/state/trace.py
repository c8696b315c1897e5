"""What a tick leaves behind for hindsight."""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, I32
from localizers.kernel import kernel
from localizers.particles.state.cloud import X, Y
from localizers.particles.state.device import Device


class Trace(NamedTuple):
    """One row for each device of a tick, or no rows at all."""

    particles: F32
    """Rows of x, y and weight, as they were for the estimate."""
    lasting_variance: F32
    """-1 where the whole cloud is fresh."""
    parents: I32
    """Which of those each particle of the next tick descends from; -1 for a fresh one."""


def empty_trace(devices: int, particles: int) -> Trace:
    return Trace(
        np.zeros((devices, 3, particles), np.float32),
        np.zeros(devices, np.float32),
        np.zeros((devices, particles), np.int32),
    )


@kernel
def trace_cloud(trace: Trace, row: int, device: Device, cloud: F32, weight: F32) -> None:
    trace.lasting_variance[row] = -1 if device.began == device.tick else device.lasting_variance
    for i in range(device.count):
        trace.particles[row, 0, i], trace.particles[row, 1, i] = cloud[X, i], cloud[Y, i]
        trace.particles[row, 2, i], trace.parents[row, i] = weight[i], i


@kernel
def trace_parents(trace: Trace, row: int, parents: I32) -> None:
    """Those beyond `parents` are to be scattered afresh."""
    for i in range(trace.parents.shape[1]):
        trace.parents[row, i] = parents[i] if i < len(parents) else -1
