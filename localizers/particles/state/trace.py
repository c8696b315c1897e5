"""The record of one tick's particles and their ancestry, which the smoother reads."""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, I32
from localizers.kernel import kernel
from localizers.particles.state.cloud import X, Y
from localizers.particles.state.device import Device


class Trace(NamedTuple):
    """The particles and ancestry of one tick, with a row for each device. With no rows, nothing is recorded."""

    particles: F32
    """The particles' x, y and weight as three rows, as they were when the estimate was made."""
    lasting_variance: F32
    """The variance in m² of the errors that do not average out, or -1 if the whole cloud is new in this tick."""
    parents: I32
    """The index in `particles` of the parent of each particle of the next tick, or -1 for a fresh particle."""


def empty_trace(devices: int, particles: int) -> Trace:
    """Allocate a trace for one tick of this many devices."""
    return Trace(
        np.zeros((devices, 3, particles), np.float32),
        np.zeros(devices, np.float32),
        np.zeros((devices, particles), np.int32),
    )


@kernel
def trace_cloud(trace: Trace, row: int, device: Device, cloud: F32, weight: F32) -> None:
    """Record a weighted cloud, with each particle as its own parent until resampling says otherwise."""
    trace.lasting_variance[row] = -1 if device.placed_tick == device.tick else device.lasting_variance
    for i in range(device.count):
        trace.particles[row, 0, i], trace.particles[row, 1, i] = cloud[X, i], cloud[Y, i]
        trace.particles[row, 2, i], trace.parents[row, i] = weight[i], i


@kernel
def trace_parents(trace: Trace, row: int, parents: I32) -> None:
    """Record the parents that resampling chose. Particles beyond those are marked as fresh."""
    for i in range(trace.parents.shape[1]):
        trace.parents[row, i] = parents[i] if i < len(parents) else -1
