"""The records in which a model file stores the radio map and the ground maps, and the units of their values."""

from msgspec import Struct

from aisleway.arrays import F32, I8, I32, U8, Bool

BLE, WIFI = 0, 1
"""The indices of the two radios, which are mapped separately."""
RADIOS = 2

CELL_M = 2.0
"""The spacing of the nodes of the radio map's grid."""
LEVEL_STEP = 0.05
"""The change in ln(1 + amplitude) that one unit of a stored level stands for."""
LOUDEST_DB = -35.0
"""The RSSI at which readings are capped. A louder reading says no more than that its emitter is very near."""

GROUND_CELL_M = 0.5
UP, ACROSS, FIELD_SPREAD, AWAY = range(4)
"""The indices of the four values in a cell of `GroundMap.cells`."""
FIELD_STEP_UT = 0.5
AWAY_STEP_M = 0.1


class RadioLayer(Struct):
    """One radio's map of one floor. Amplitudes are in units of the radio's `faint_db`."""

    radio: int
    emitters: I32
    """The emitters that are mapped on this floor, as indices into `SurveyMaps.emitters`."""
    first_cell: I32
    cells: I32
    """The number of cells, from its `first_cell` on, on which each emitter is mapped. It is not heard on the others."""
    levels: U8
    """ln(1 + mean amplitude) in units of LEVEL_STEP, for each emitter's cells in turn. In the mean, a scan that missed
    the emitter counts as 0."""
    total: F32
    """The sum of all emitters' mean amplitudes in each cell."""
    doubt: F32
    """ln of the map's variance in each cell, relative to that on a surveyed path. It is scaled up for a thin survey."""


class FloorMap(Struct):
    """One floor's radio map: a grid of nodes CELL_M apart, the first at `left`, `bottom`, and a layer for each
    radio."""

    floor: str
    left: float
    bottom: float
    mapped: Bool
    """Which nodes are the map's cells, by row from the bottom and by column. Cells are numbered in that order."""
    away_m: F32
    """Each cell's distance to the nearest scan of the survey."""
    layers: list[RadioLayer]
    area: U8 | None = None
    """The number of nodes that each cell stands for. It is None in a model of release 0.1.0, where each stands for
    one."""


class GroundMap(Struct):
    """One floor's map of the distance to the surveyed paths, and of the magnetic field."""

    floor: str
    left: float
    bottom: float
    cells: I8
    """A grid of GROUND_CELL_M, by row from the bottom and by column, with four values per cell.

    UP and ACROSS are the field's upward and horizontal parts less `usual_ut`, and FIELD_SPREAD is their standard
    deviation, all in units of FIELD_STEP_UT. AWAY is the distance to the survey, in units of AWAY_STEP_M.
    """
    usual_ut: tuple[float, float] | None
    """The floor's median field in µT, upward and horizontal, or None if the survey had no magnetometer."""


class SurveyMaps(Struct):
    """All of a model's radio maps and ground maps."""

    emitters: list[str] = []
    """The ids of the mapped emitters, none of which is an anchor."""
    radios: list[int] = []
    """Each emitter's radio, BLE or WIFI."""
    faint_db: tuple[float, float] = (-120.0, -120.0)
    """Each radio's unit of amplitude: the mean RSSI below which a place is taken not to hear an emitter."""
    floors: list[FloorMap] = []
    grounds: list[GroundMap] = []
