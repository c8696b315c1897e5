"""Random numbers with no state: a run from a fixed table, starting where a hash of device, tick and purpose says.

A device's track then depends on no other device, and a loop reads its noise as one more contiguous column.
"""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32
from localizers.kernel import ZERO, inline_kernel, kernel, view_kernel

_STARTS = 1 << 13


class Noise(NamedTuple):
    uniform: F32
    normal: F32
    cosine: F32
    sine: F32
    """With `cosine`, a direction: draw both for the same purpose."""


def make_noise(longest_run: int) -> Noise:
    generator = np.random.Generator(np.random.PCG64(0))
    size = _STARTS + longest_run
    angle = generator.uniform(0, 2 * np.pi, size)
    normal = generator.standard_normal(size)
    columns = (generator.random(size, np.float32), normal - normal.mean(), np.cos(angle), np.sin(angle))
    return Noise(*(column.astype(np.float32) for column in columns))


@kernel
def _mix(key: int, salt: int) -> int:
    """The finaliser of SplitMix64."""
    value = np.uint64(key) + np.uint64(salt) * np.uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return int(np.int64((value ^ (value >> np.uint64(31))) >> np.uint64(1)))


@inline_kernel
def mix(key: int, salt: int) -> int:
    """Another key. Each constant salt would otherwise be a type of its own, and compile a kernel of its own."""
    return _mix(key, salt + ZERO)


@view_kernel
def draw(column: F32, key: int, count: int) -> F32:
    start = key % _STARTS
    return column[start : start + count]
