"""The maps as a model file holds them."""

from msgspec import Struct

from aisleway.arrays import F32, I8, I32, U8, Bool

BLE, WIFI = 0, 1
RADIOS = 2

CELL_M = 2.0
LEVEL_STEP = 0.05
LOUDEST_DB = -35.0
"""A louder reading says no more than that its emitter is at hand."""

GROUND_CELL_M = 0.5
UP, ACROSS, DOUBT, AWAY = range(4)
FIELD_STEP_UT = 0.5
AWAY_STEP_M = 0.1


class RadioLayer(Struct):
    """What one radio hears on one floor. An amplitude is in units of the radio's `faint_db`."""

    radio: int
    emitters: I32
    first_cell: I32
    cells: I32
    """An emitter is mapped on this many cells from its first, and is not heard on the others."""
    levels: U8
    """One emitter after another: ln(1 + the mean amplitude of a scan, with 0 for unheard), in steps of LEVEL_STEP."""
    total: F32
    """By cell: the sum of all emitters' mean amplitudes."""
    doubt: F32
    """By cell: ln of the map's variance, as a multiple of that on a surveyed path. A thin survey's is scaled up."""


class FloorMap(Struct):
    floor: str
    left: float
    bottom: float
    """Of the first node of a grid of CELL_M."""
    mapped: Bool
    """Rows from the bottom, and columns. The nodes that are True are the cells, in that order."""
    away_m: F32
    """By cell: the distance to the survey."""
    layers: list[RadioLayer]
    area: U8 | None = None
    """By cell, this is the number of nodes that it stands for. In a model of release 0.1.0, each stands for one."""


class GroundMap(Struct):
    """Where one floor's survey was walked, and the magnetic field there."""

    floor: str
    left: float
    bottom: float
    cells: I8
    """Rows from the bottom and columns of GROUND_CELL_M, then four values. UP and ACROSS are the field's parts, less
    `usual_ut`, and DOUBT how far they may be off, in steps of FIELD_STEP_UT; AWAY is the distance to the survey."""
    usual_ut: tuple[float, float] | None
    """None where the survey had no magnetometer."""


class SurveyMaps(Struct):
    emitters: list[str] = []
    radios: list[int] = []
    """Each emitter's."""
    faint_db: tuple[float, float] = (-120.0, -120.0)
    """By radio: the mean strength below which a place is taken not to hear an emitter."""
    floors: list[FloorMap] = []
    grounds: list[GroundMap] = []
