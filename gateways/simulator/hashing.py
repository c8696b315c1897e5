"""Random numbers as a function of who and when, so that one device's readings depend on no other device."""

from collections.abc import Iterable
from enum import IntEnum, auto

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from aisleway.ids import id_hash

Keys = NDArray[np.uint64]


class Draw(IntEnum):
    """What a number is drawn for. Each purpose gets its own."""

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
    return id_hash(f"seed {seed}")


def keys_of(ids: Iterable[str], seed: int) -> Keys:
    return mix(np.array([id_hash(name) for name in ids], np.uint64) ^ np.uint64(seed_key(seed)))


def mix(keys: Keys) -> Keys:
    """The finalizer of SplitMix64 (Steele, Lea and Flood). The radio's kernel compiles it for single keys."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def uniform(keys: Keys, draw: Draw) -> NDArray[np.float64]:
    """Strictly between 0 and 1."""
    return ((mix(mix(keys) + np.uint64(draw)) >> np.uint64(12)).astype(np.float64) + 0.5) / 2.0**52


def normal(keys: Keys, draw: Draw) -> NDArray[np.float64]:
    values: NDArray[np.float64] = ndtri(uniform(keys, draw))
    return values
