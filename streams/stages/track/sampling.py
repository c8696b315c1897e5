"""Picks the devices whose readings go to the site stage for calibration, the same for any number of shards.

Every device has a pseudo-random rank, which is drawn anew in each turn of `_TURN_S` seconds. Each shard sends its few
devices of the lowest rank, and the site stage keeps the lowest few of all that come.
"""

import numpy as np

from aisleway.arrays import I64
from aisleway.ids import id_hash
from localizers.interface import Estimates, Observations
from localizers.radio_model import DEFAULT_LEVEL_DB, Sources
from streams.stages.records import CalibrationSample

SAMPLED_DEVICES = 6
"""The most devices that are sampled in one tick."""

_TURN_S = 20
_MASK = (1 << 31) - 1


def rank(key: int | I64, tick: int) -> int | I64:
    """Return a device's rank during the turn that holds this tick."""
    return key * (id_hash(str(tick // _TURN_S)) & _MASK | 1) & _MASK


class Sampler:
    """Picks one shard's calibration samples. Its keys are hashes of the devices' ids, so it has no state to save."""

    def __init__(self, sources: Sources) -> None:
        self._surveyed = sources.surveyed
        self._keys = np.zeros(0, np.int64)

    def start(self, slot: int, device: str) -> None:
        """Record which device has this slot."""
        if slot >= len(self._keys):
            self._keys = np.append(self._keys, np.zeros(slot + 16, np.int64))
        self._keys[slot] = id_hash(device) & _MASK

    def samples(self, observations: Observations, estimates: Estimates) -> list[CalibrationSample]:
        """Return this tick's readings with anchors, for the located devices of the lowest rank that have any."""
        heard, keys = observations.heard, self._keys[observations.slots]
        rows = np.flatnonzero((estimates.floor >= 0) & (np.diff(heard.starts) > 0))
        samples = []
        for row in rows[np.argsort(rank(keys[rows], observations.tick), kind="stable")[:SAMPLED_DEVICES]].tolist():
            own = slice(heard.starts[row], heard.starts[row + 1])
            source, received = heard.source[own], heard.device_received[own]
            advertised_db = (heard.tx[own] - np.float32(DEFAULT_LEVEL_DB)) * received
            rssi = heard.rssi[own] - advertised_db * ~self._surveyed[source]
            floor = int(estimates.floor[row])
            unusual_db = advertised_db if advertised_db.any() else None
            samples.append(CalibrationSample(int(keys[row]), floor, source, rssi, received, unusual_db))
        return samples
