"""The storage of where each particle was, on average, when the remembered readings were taken.

Between ticks that position is kept as a lag: an offset from the particle, in 16 bits for each axis. During a tick it is
in `work.earlier`.
"""

import numpy as np

from aisleway.arrays import F32, I16
from localizers.kernel import f32, kernel
from localizers.particles.state.cloud import MOVING, VELOCITY_X, X
from localizers.particles.state.links import Links

_STEPS_PER_M = 1000.0
_LONGEST_M = 32.0


@kernel
def unpack_lags(cloud: F32, count: int, lags: I16, earlier: F32) -> None:
    """Fill `earlier` with the particles' earlier positions, from their stored lags."""
    for axis in range(2):
        place, lag, then = cloud[X + axis], lags[axis], earlier[axis]
        for i in range(count):
            then[i] = place[i] + f32(lag[i]) * f32(1 / _STEPS_PER_M)


@kernel
def pack_lags(cloud: F32, count: int, links: Links, share: float, earlier: F32, lags: I16) -> None:
    """Store the lags, after moving them `share` of the way to where the particles were when `links` were heard."""
    age_s, kept, moving = f32(0), f32(1 - share), cloud[MOVING]
    for k in range(len(links.source)):
        age_s += links.age_s[k] * f32(share / len(links.source))
    for axis in range(2):
        place, velocity, lag, then = cloud[X + axis], cloud[VELOCITY_X + axis], lags[axis], earlier[axis]
        for i in range(count):
            metres = kept * (then[i] - place[i]) - age_s * moving[i] * velocity[i]
            lag[i] = np.int16(np.int32(min(max(metres, f32(-_LONGEST_M)), f32(_LONGEST_M)) * f32(_STEPS_PER_M)))
