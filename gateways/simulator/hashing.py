"""Derives random numbers by hashing ids and times, so that one device's readings depend on no other device."""

from collections.abc import Iterable
from enum import IntEnum, auto

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from aisleway.ids import id_hash

Keys = NDArray[np.uint64]
"""An array of 64-bit hashes, one for each station, from which its random numbers are derived."""


class Draw(IntEnum):
    """The purposes for which random numbers are drawn. One key gives an independent number for each."""

    IS_PHONE = auto()
    RECEIVE_GAIN = auto()
    EMIT_GAIN = auto()
    DRIFT = auto()
    SCAN_PHASE = auto()
    SCAN_INTERVAL = auto()
    LATENCY = auto()
    COMPASS = auto()
    ON_A_TROLLEY = auto()
    WALK_RATIO = auto()
    BOUNCE = auto()


def seed_key(seed: int) -> int:
    """Hash a seed to a non-negative integer."""
    return id_hash(f"seed {seed}")


def keys_of(ids: Iterable[str], seed: int) -> Keys:
    """Return the key of each id under this seed."""
    return mix(np.array([id_hash(name) for name in ids], np.uint64) ^ np.uint64(seed_key(seed)))


def mix(keys: Keys) -> Keys:
    """Scramble keys with the finalizer of SplitMix64 (Steele, Lea and Flood).

    The propagation kernel also compiles this for single keys.
    """
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def uniform(keys: Keys, draw: Draw) -> NDArray[np.float64]:
    """Return a uniform random number strictly between 0 and 1 for each key, fixed by the key and the purpose."""
    return ((mix(mix(keys) + np.uint64(draw)) >> np.uint64(12)).astype(np.float64) + 0.5) / 2.0**52


def normal(keys: Keys, draw: Draw) -> NDArray[np.float64]:
    """Return a standard normal random number for each key, fixed by the key and the purpose."""
    values: NDArray[np.float64] = ndtri(uniform(keys, draw))
    return values
