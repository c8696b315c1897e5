"""The numba kernel that computes which adverts each receiver hears during one second, and with what RSSI.

RSSI = level − 10 × exponent × log10(distance) + both gains + shadowing + fading + jitter − obstacles − walls − floors.
All but the gains and the jitter are the same in both directions of a link, on any one channel.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from gateways.simulator import hashing
from gateways.simulator.environment import FIELD_CELLS, OBSTACLE_CELL_M, QUANTILES, RENEWAL_CELL_M, RadioEnvironment

F = TypeVar("F", bound=Callable[..., Any])

_FRACTION_BITS = 32
"""The number of fractional bits in the fixed-point coordinates with which a line is traced through the grid."""
_STEPS_PER_CHECK = 8
"""How many cells of a line are traced between two checks for an early exit."""
_ADVERT_DELAY_S = 0.01
"""The longest random delay that Bluetooth adds to each advert."""


class Stations(NamedTuple):
    """A set of emitters or receivers during one second, as columns. A station is an anchor or a device."""

    keys: hashing.Keys
    places: NDArray[np.float32]
    """The x, y and floor index, by station and sample. The samples span the second, and a fixed station has one."""
    heights: NDArray[np.float64]
    first: NDArray[np.float64]
    """The time at which each station appears."""
    last: NDArray[np.float64]
    """The time at which each station disappears."""
    gains_db: NDArray[np.float64]


class PropagationParameters(NamedTuple):
    """The propagation parameters for one kind of link during one second. Most are copies of `SimulationSettings`."""

    level_dbm: float
    exponent: float
    sensitivity_dbm: float
    packet_loss: float
    advert_interval_s: float
    dwell_s: float
    range_m: float
    field_cell_m: float
    fading_length_m: float
    obstacle_db_per_m: float
    wall_db: float
    floor_db: float
    floor_height_m: float
    emitter_map: float
    """The weight of the emitter's shadowing map, which is read at the receiver's position."""
    receiver_map: float
    """The weight of the receiver's shadowing map. The squares of the two weights add up to 1."""
    channels: float = 3.0
    """The number of advertising channels through which a receiver cycles."""


def _kernel(function: F) -> F:
    """Compile a function with numba, cached on disk and without the GIL."""
    return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def _inlined(function: F) -> F:
    """Compile a function to be inlined. A call would spend more on reference counts than on the work itself."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


_mix: Callable[[Any], np.uint64] = _kernel(cast(Any, hashing.mix))


@_inlined
def _hash_with(key: np.uint64, number: float) -> np.uint64:
    """Hash a key together with a number, which is rounded down."""
    return _mix(key ^ np.uint64(np.int64(math.floor(number))))


@_inlined
def _uniform(key: np.uint64) -> float:
    """Map a key to a uniform number from 0 up to, but not including, 1."""
    return float(key >> np.uint64(11)) / 2.0**53


@_inlined
def _quantile(key: np.uint64) -> np.uint64:
    """Map a key to an index into a table of quantiles."""
    return key & np.uint64(QUANTILES - 1)


@_inlined
def _hash_cell(key: np.uint64, x: float, y: float, cell_m: float) -> np.uint64:
    """Hash a key together with the grid cell that contains (x, y)."""
    return _hash_with(_hash_with(key, x / cell_m), y / cell_m)


@_inlined
def _shadowing(field: NDArray[np.float32], key: np.uint64, column: float, row: float) -> float:
    """Return a station's shadowing in dB at a position given in cells, by bilinear interpolation."""
    wrap = FIELD_CELLS - 1
    across, up = column - math.floor(column), row - math.floor(row)
    i = (math.floor(column) + int(key & np.uint64(wrap))) & wrap
    j = (math.floor(row) + int((key >> np.uint64(20)) & np.uint64(wrap))) & wrap
    near = field[i, j] * (1 - up) + field[i, (j + 1) & wrap] * up
    far = field[(i + 1) & wrap, j] * (1 - up) + field[(i + 1) & wrap, (j + 1) & wrap] * up
    return float(near * (1 - across) + far * across)


@_inlined
def _renewal(renewal: NDArray[np.float32], floor: int, x: float, y: float) -> float:
    """Return the share of the shadowing that is new at a position, which is measured from the grid's corner."""
    column, row = math.floor(x / RENEWAL_CELL_M), math.floor(y / RENEWAL_CELL_M)
    if 0 <= column < renewal.shape[1] and 0 <= row < renewal.shape[2]:
        return float(renewal[floor, column, row])
    return 0.0


@_inlined
def _renewed_shadowing(field: NDArray[np.float32], key: np.uint64, column: float, row: float, renewal: float) -> float:
    """Return a station's shadowing in dB, with the share `renewal` of its variance taken from an independent map."""
    old = _shadowing(field, key, column, row)
    if not renewal:
        return old
    return math.sqrt(1 - renewal) * old + math.sqrt(renewal) * _shadowing(field, _mix(key), column, row)


@_inlined
def metres_inside(
    solid: NDArray[np.uint8], floor: int, x: float, y: float, dx: float, dy: float, enough_m: float
) -> float:
    """Return the length inside obstacles of the line from (x, y) to (x + dx, y + dy), times their density.

    x and y are measured from the grid's corner. Counting may stop early once the length exceeds `enough_m`.
    """
    steps = int(max(abs(dx), abs(dy)) / OBSTACLE_CELL_M) + 1
    step_m = math.sqrt(dx * dx + dy * dy) / steps
    # Most of the time goes here, hence fixed point and few branches. A cell off the grid clamps to its empty edge.
    scale = (1 << _FRACTION_BITS) / OBSTACLE_CELL_M
    step_x, step_y = int(dx / steps * scale), int(dy / steps * scale)
    column, row = int(x * scale) + step_x // 2, int(y * scale) + step_y // 2
    last_column, last_row = np.uint64(solid.shape[1] - 1), np.uint64(solid.shape[2] - 1)
    inside = 0
    while steps > 0 and inside * step_m <= enough_m:
        for _ in range(min(steps, _STEPS_PER_CHECK)):
            i, j = np.uint64(column >> _FRACTION_BITS), np.uint64(row >> _FRACTION_BITS)
            inside += solid[np.uint64(floor), min(i, last_column), min(j, last_row)]
            column += step_x
            row += step_y
        steps -= _STEPS_PER_CHECK
    return inside * step_m


@_inlined
def walls_crossed(walls: NDArray[np.float64], floor: int, x: float, y: float, dx: float, dy: float) -> int:
    """Count the walls that the line from (x, y) to (x + dx, y + dy) crosses, except any that an end is mounted on."""
    crossed = 0
    for i in range(len(walls)):
        ax, ay, bx, by = walls[i, 0] - x, walls[i, 1] - y, walls[i, 2] - x, walls[i, 3] - y
        if walls[i, 4] == floor and (dx * ay - dy * ax > 0) != (dx * by - dy * bx > 0):
            along = (ax * by - ay * bx) / (dx * (by - ay) - dy * (bx - ax))
            crossed += 1e-4 < along < 1 - 1e-4
    return crossed


@_kernel
def simulate_readings(
    start: float,
    emitters: Stations,
    receivers: Stations,
    channel: PropagationParameters,
    around: RadioEnvironment,
    out: NDArray[Any],
) -> int:
    """Simulate the second from `start`, and write each reading to a row of `out` as emitter, receiver, time and RSSI.

    Returns the number of readings, even if `out` has room for fewer.
    """
    solid, walls, field = around.solid, around.walls, around.shadowing_db
    fading, jitter = around.fading_db, around.jitter_db
    renewal, west, south = around.renewal, around.renewal_left, around.renewal_bottom
    obstacle_db_per_m = channel.obstacle_db_per_m / around.full_density
    keys, places, heights, first, last, gains_db = receivers
    interval, cell_m, channels = channel.advert_interval_s, channel.field_cell_m, int(channel.channels)
    count = 0
    for e in range(len(emitters.keys)):
        emitter = emitters.keys[e]
        phase = _uniform(_mix(emitter))
        for number in range(math.floor((start - _ADVERT_DELAY_S) / interval) - 1, math.ceil((start + 1) / interval)):
            advert = _hash_with(emitter, number)
            t = (number + phase) * interval + _ADVERT_DELAY_S * _uniform(advert)
            if not (start <= t < start + 1 and emitters.first[e] <= t <= emitters.last[e]):
                continue
            sample = int((t - start) * (emitters.places.shape[1] - 1) + 0.5)
            ex, ey = float(emitters.places[e, sample, 0]), float(emitters.places[e, sample, 1])
            floor = int(emitters.places[e, sample, 2])
            emitter_cell = _hash_cell(emitter, ex, ey, channel.fading_length_m)
            emitter_renewal = _renewal(renewal, floor, ex - west, ey - south)
            level, height = channel.level_dbm + emitters.gains_db[e], emitters.heights[e]
            sample = int((t - start) * (places.shape[1] - 1) + 0.5)
            for r in range(len(keys)):
                receiver = keys[r]
                x, y = float(places[r, sample, 0]), float(places[r, sample, 1])
                dx, dy, floors = x - ex, y - ey, int(places[r, sample, 2]) - floor
                dz = heights[r] - height + floors * channel.floor_height_m
                squared = dx * dx + dy * dy + dz * dz
                if squared > channel.range_m**2 or receiver == emitter or not first[r] <= t <= last[r]:
                    continue
                packet = _mix(advert ^ receiver)
                if _uniform(packet) < channel.packet_loss:
                    continue
                rssi = level + gains_db[r] - 5 / math.log(10) * channel.exponent * math.log(max(squared, 0.04))
                rssi += jitter[_quantile(packet)] - abs(floors) * channel.floor_db
                if channel.emitter_map:
                    renewed = _renewal(renewal, floor + floors, x - west, y - south)
                    rssi += channel.emitter_map * _renewed_shadowing(field, emitter, x / cell_m, y / cell_m, renewed)
                if channel.receiver_map:
                    shadowing = _renewed_shadowing(field, receiver, ex / cell_m, ey / cell_m, emitter_renewal)
                    rssi += channel.receiver_map * shadowing
                tuned = math.floor(t / channel.dwell_s + channels * _uniform(receiver)) % channels
                both_cells = emitter_cell + _hash_cell(receiver, x, y, channel.fading_length_m)
                rssi += fading[_quantile(_hash_with(both_cells, tuned))]
                # Between floors, the floor loss replaces the loss through walls and obstacles.
                if floors == 0 and rssi >= channel.sensitivity_dbm:
                    rssi -= channel.wall_db * walls_crossed(walls, floor, ex, ey, dx, dy)
                    if solid.size and obstacle_db_per_m:
                        enough_m = (rssi - channel.sensitivity_dbm) / obstacle_db_per_m
                        inside_m = metres_inside(solid, floor, ex - around.left, ey - around.bottom, dx, dy, enough_m)
                        rssi -= obstacle_db_per_m * inside_m
                if rssi >= channel.sensitivity_dbm:
                    if count < len(out):
                        out[count, 0], out[count, 1], out[count, 2], out[count, 3] = e, r, t, rssi
                    count += 1
    return count
