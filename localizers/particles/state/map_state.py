"""The state and the scratch space that the filter needs for scans on a radio map."""

from typing import Any, NamedTuple

import numpy as np

from aisleway.arrays import F32
from localizers.mapping.radio_map import RadioMap
from localizers.mapping.stored import RADIOS
from localizers.particles.state.links import LinkAccumulator, make_link_accumulator

MAP_FIELDS: list[tuple[Any, ...]] = [
    ("scanned_tick", np.int64, RADIOS),  # The tick of each radio's last scan.
    ("walked_m", np.float64),  # The distance that the device has covered, measured by steps or assumed.
    ("scanned_m", np.float64, RADIOS),  # The value of `walked_m` at each radio's last scan.
    ("scanned_emitters", np.int64, RADIOS),  # How many emitters each radio's last scan had.
    ("map_weight", np.float64),  # How many independent scans its cloud has had since it was placed.
    ("map_variance", np.float64),  # The lasting error of scans in m². It is 0 until a scan has been used.
]
"""The fields of the `DEVICE` record that concern scans."""


class MapScratch(NamedTuple):
    """Scratch space for comparing one device's scans with the radio map."""

    scans: LinkAccumulator
    """The accumulator in which readings are merged into scans. Each radio has its own rows."""
    field: F32
    """A scan's log likelihood at each cell of the radio map."""
    log_posterior: F32
    """The natural logarithm of `posterior`."""
    posterior: F32
    """The probability of each cell within its floor, given one scan alone."""
    spare: F32
    fits: F32
    """Each floor's log marginal likelihood of the scan that initialized the cloud in this tick."""
    gains: F32
    """The log likelihood by which each floor explains this tick's scans better than the cloud does."""


def make_map_scratch(radio_map: RadioMap, particles: int) -> MapScratch:
    by_cell = np.zeros((4, radio_map.cells.shape[1]), np.float32)
    by_floor = np.zeros((2, len(radio_map.place)), np.float32)
    return MapScratch(make_link_accumulator(len(radio_map.radio)), *by_cell, *by_floor)
