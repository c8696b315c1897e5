"""Fresh particles, spread evenly over the free space near the strongest links."""

import numpy as np

from aisleway.arrays import F32
from localizers.free_space import FREE, FreeSpace
from localizers.kernel import kernel
from localizers.particles.cloud import LEVEL, LOG_WEIGHT, MOVING, VELOCITY_X, VELOCITY_Y, X, Y
from localizers.particles.links import Links
from localizers.particles.noise import Noise, draw, mix
from localizers.particles.settings import TrackerSettings
from localizers.radio_model import Sources

_NEAREST_LINKS = 4
_MARGIN_RANGE_M = (4.0, 20.0)
_TRIES = 6

Box = tuple[float, float, float, float]


@kernel
def search_box(links: Links, sources: Sources, space: FreeSpace, floor: int, level_db: float) -> Box:
    """Left, bottom, right and top of where the device may be on this floor."""
    left = bottom = 1e9
    right = top = -1e9
    for k in range(min(len(links.source), _NEAREST_LINKS)):
        x, y = sources.x[links.source[k]], sources.y[links.source[k]]
        left, bottom, right, top = min(left, x), min(bottom, y), max(right, x), max(top, y)
    loss_db = links.level_db[0] + level_db - links.rssi[0]
    range_m = 10 ** (loss_db / (10 * max(sources.exponent[links.source[0]], 1.0)))
    margin = min(max(1.5 * range_m, _MARGIN_RANGE_M[0]), _MARGIN_RANGE_M[1])
    place, shape = space.place[floor], space.shape[floor]
    floor_right, floor_top = place[0] + shape[1] / place[2], place[1] + shape[2] / place[2]
    return (
        max(min(left, floor_right) - margin, place[0]),
        max(min(bottom, floor_top) - margin, place[1]),
        min(max(right, place[0]) + margin, floor_right),
        min(max(top, place[1]) + margin, floor_top),
    )


@kernel
def is_free(space: FreeSpace, floor: int, x: float, y: float) -> bool:
    column = min(max(int((x - space.place[floor, 0]) * space.place[floor, 2]), 0), space.shape[floor, 1] - 1)
    row = min(max(int((y - space.place[floor, 1]) * space.place[floor, 2]), 0), space.shape[floor, 2] - 1)
    return bool(space.cells[space.shape[floor, 0] + row * space.shape[floor, 1] + column] == FREE)


@kernel
def scatter(
    cloud: F32,
    first: int,
    end: int,
    box: Box,
    level_db: float,
    space: FreeSpace,
    floor: int,
    noise: Noise,
    key: int,
    settings: TrackerSettings,
) -> None:
    """Replace the particles from `first` to `end`. They get equal weights, as if all up to `end` had them."""
    count = end - first
    left, bottom, right, top = box
    across, along = draw(noise.uniform, mix(key, 21), count), draw(noise.uniform, mix(key, 22), count)
    pace, mode = draw(noise.uniform, mix(key, 23), count), draw(noise.uniform, mix(key, 24), count)
    cosine, sine = draw(noise.cosine, mix(key, 25), count), draw(noise.sine, mix(key, 25), count)
    log_weight = -np.log(end)
    for j in range(count):
        u, v, x, y = float(across[j]), float(along[j]), 0.0, 0.0
        for _ in range(_TRIES):
            x, y = left + u * (right - left), bottom + v * (top - bottom)
            if is_free(space, floor, x, y):
                break
            u, v = (u * 97 + 0.7549) % 1.0, (v * 89 + 0.5698) % 1.0  # The lower digits are random too.
        speed = settings.min_speed + (settings.max_speed - settings.min_speed) * pace[j]
        i = first + j
        cloud[X, i], cloud[Y, i] = x, y
        cloud[VELOCITY_X, i], cloud[VELOCITY_Y, i] = speed * cosine[j], speed * sine[j]
        cloud[MOVING, i], cloud[LEVEL, i], cloud[LOG_WEIGHT, i] = mode[j] < 0.5, level_db, log_weight
