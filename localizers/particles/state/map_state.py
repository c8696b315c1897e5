"""What the filter keeps for scans and steps: some fields of each device's record, and scratch space."""

from typing import Any, NamedTuple

import numpy as np

from aisleway.arrays import F32
from localizers.mapping.radio_map import RadioMap
from localizers.mapping.stored import RADIOS
from localizers.particles.state.links import LinkAccumulator, make_tally

MAP_FIELDS: list[tuple[Any, ...]] = [
    ("scanned", np.int64, RADIOS),  # The tick of each radio's last scan.
    ("walked_m", np.float64),
    ("scanned_m", np.float64, RADIOS),  # What that was at each radio's last scan.
    ("scanned_emitters", np.int64, RADIOS),  # How many emitters each radio's last scan had.
    ("map_weight", np.float64),  # How many independent scans its cloud has had since it was placed.
    ("map_variance", np.float64),  # m², the lasting error that scans leave. It is 0 until a scan has been used.
]


class MapScratch(NamedTuple):
    scans: LinkAccumulator
    """Each radio has its own rows."""
    field: F32
    """For each cell of the radio map, it holds a scan's log likelihood."""
    log_posterior: F32
    posterior: F32
    """For each cell, they hold its probability given that scan alone, within its floor."""
    spare: F32
    fits: F32
    """For each floor, it holds the log marginal likelihood of the scan that placed the cloud in this tick."""
    gains: F32
    """For each floor, it holds how much better that floor explains this tick's scans than the cloud does."""


def make_map_scratch(radio_map: RadioMap, particles: int) -> MapScratch:
    by_cell = np.zeros((4, radio_map.cells.shape[1]), np.float32)
    by_floor = np.zeros((2, len(radio_map.place)), np.float32)
    return MapScratch(make_tally(len(radio_map.radio)), *by_cell, *by_floor)
