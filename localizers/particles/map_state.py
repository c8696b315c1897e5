"""What the filter keeps for scans and steps: some fields of each device's record, and scratch space."""

from typing import Any, NamedTuple

import numpy as np

from aisleway.arrays import F32
from localizers.mapping.radio_map import RadioMap
from localizers.mapping.stored import RADIOS
from localizers.particles.links import Tally, make_tally

MAP_FIELDS: list[tuple[Any, ...]] = [
    ("field_variance", np.float64),  # µT², of the magnetometer's bias.
    ("scanned", np.int64, RADIOS),  # The tick of each radio's last scan.
    ("walked_m", np.float64),
    ("scanned_m", np.float64, RADIOS),  # What that was at each radio's last scan.
    ("map_weight", np.float64),  # Of all its scans since its cloud was placed.
    ("map_gain_db", np.float64, RADIOS),  # How much louder it hears than the surveyor's phone.
    ("map_variance", np.float64),  # m², the lasting error that scans leave. It is 0 until a scan has been used.
]


class MapScratch(NamedTuple):
    scans: Tally
    """Each radio has its own rows."""
    field: F32
    """It has one entry for each cell of the radio map."""
    odds: F32
    """It has two rows of the same length."""
    gains: F32
    """For each floor, it holds how much better that floor explains this tick's scans than the cloud does."""


def make_map_scratch(radio_map: RadioMap, particles: int) -> MapScratch:
    cells = radio_map.cells.shape[1]
    return MapScratch(
        scans=make_tally(len(radio_map.radio)),
        field=np.zeros(cells, np.float32),
        odds=np.zeros((2, cells), np.float32),
        gains=np.zeros(len(radio_map.place), np.float32),
    )
