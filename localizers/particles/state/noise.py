"""Stateless random numbers: each draw is a slice of a fixed table, at an offset hashed from device, tick and purpose.

A device's track therefore depends on no other device, and a loop reads its noise as one more contiguous array.
"""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32
from localizers.kernel import ZERO, inline_kernel, kernel, view_kernel

_STARTS = 1 << 13
"""The number of offsets in the table at which a draw can start."""


class Noise(NamedTuple):
    """The fixed tables of random numbers, one for each distribution."""

    uniform: F32
    normal: F32
    cosine: F32
    sine: F32
    """The sines of the random angles whose cosines are in `cosine`. Draw both with one key to get directions."""


def make_noise(longest_run: int) -> Noise:
    """Build the tables, which are the same in every run, for draws of up to `longest_run` numbers."""
    generator = np.random.Generator(np.random.PCG64(0))
    size = _STARTS + longest_run
    angle = generator.uniform(0, 2 * np.pi, size)
    normal = generator.standard_normal(size)
    columns = (generator.random(size, np.float32), normal - normal.mean(), np.cos(angle), np.sin(angle))
    return Noise(*(column.astype(np.float32) for column in columns))


@kernel
def _mix(key: int, salt: int) -> int:
    """Hash a key and a salt to a non-negative integer, with the finalizer of SplitMix64."""
    value = np.uint64(key) + np.uint64(salt) * np.uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return int(np.int64((value ^ (value >> np.uint64(31))) >> np.uint64(1)))


@inline_kernel
def mix(key: int, salt: int) -> int:
    """Derive a new random key from a key and a salt.

    It is inlined to widen the salt to int64, or numba would compile a kernel for each constant salt.
    """
    return _mix(key, salt + ZERO)


@view_kernel
def draw(column: F32, key: int, count: int) -> F32:
    """Return a view of `count` random numbers from one table. The same key gives the same numbers."""
    start = key % _STARTS
    return column[start : start + count]
