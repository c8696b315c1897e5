"""The drawing of fresh particles, uniformly over the free space near the strongest links."""

import numpy as np

from aisleway.arrays import F32
from localizers.free_space import FreeSpace
from localizers.kernel import kernel
from localizers.particles.motion.obstacles import is_free
from localizers.particles.radio import RadioParameters
from localizers.particles.settings import TrackerSettings
from localizers.particles.state.cloud import LEVEL, LOG_WEIGHT, MOVING, VELOCITY_X, VELOCITY_Y, X, Y
from localizers.particles.state.links import Links, expected_db, tile_db
from localizers.particles.state.noise import Noise, draw, mix
from localizers.radio_model import Sources

_NEAREST_LINKS = 4
"""The number of strongest links whose sources span the search box."""
_MARGIN_RANGE_M = (5.0, 20.0)
"""The smallest and the largest margin of the search box around those sources."""
_TRIES = 6
"""The most positions that are tried for a fresh particle. The last is kept even if it is in an obstacle."""
_CENTROID_DB = 5.0
_PRIOR_LINKS = 1.0
"""The weight, in links, of the prior that a device has the usual level."""
_USUAL_SHADOW_DB = 5.0
"""The most loss in obstacles that a guess at a level allows for. The centroid may lie in a shelf, from where nothing
would have been heard."""

Box = tuple[float, float, float, float]
"""A rectangle on a floor, as left, bottom, right and top in metres."""


@kernel
def guess_level(links: Links, sources: Sources, radio: RadioParameters, floor: int) -> float:
    """Return a first guess at how many dB stronger the device is than the usual one.

    It takes the device to be at the weighted centroid of its sources, a place that does not depend on the level.
    """
    x = y = total = 0.0
    for k in range(len(links.source)):
        weight = 10 ** ((links.rssi[k] - links.rssi[0]) / (2 * _CENTROID_DB))
        x += weight * sources.x[links.source[k]]
        y += weight * sources.y[links.source[k]]
        total += weight
    x, y, excess_db, counted = x / total, y / total, 0.0, _PRIOR_LINKS
    for k in range(1, len(links.source)):  # The strongest is left out: the centroid is drawn too near to it.
        source = links.source[k]
        if sources.floor[source] == floor:  # A slab's loss is too uncertain to infer a level from.
            excess_db += links.rssi[k] - expected_db(links, k, sources, radio, floor, x, y) - radio.level_db
            if not sources.surveyed[source]:
                excess_db -= max(-tile_db(source, sources, floor, x, y) - _USUAL_SHADOW_DB, 0.0)
            counted += 1
    return excess_db / counted


@kernel
def is_beside_strongest(links: Links, sources: Sources, x: float, y: float) -> bool:
    """Return whether a place is so near one of the strongest sources that any search box would hold it."""
    for k in range(min(len(links.source), _NEAREST_LINKS)):
        if max(abs(x - sources.x[links.source[k]]), abs(y - sources.y[links.source[k]])) <= _MARGIN_RANGE_M[0]:
            return True
    return False


@kernel
def search_box(links: Links, sources: Sources, space: FreeSpace, floor: int, level_db: float) -> Box:
    """Return the rectangle of this floor in which the strongest links suggest that the device is."""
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
    """Replace the particles from `first` to `end` by fresh ones in the box, and give all up to `end` equal weight."""
    scatter_places(cloud, first, end, box, space, floor, noise, key)
    initialize_motion(cloud, first, end, level_db, noise, key, settings)


@kernel
def scatter_places(
    cloud: F32, first: int, end: int, box: Box, space: FreeSpace, floor: int, noise: Noise, key: int
) -> None:
    """Draw the positions of the particles from `first` to `end` uniformly over the box's free space."""
    count = end - first
    left, bottom, right, top = box
    across, along = draw(noise.uniform, mix(key, 21), count), draw(noise.uniform, mix(key, 22), count)
    for j in range(count):
        u, v, x, y = np.float64(across[j]), np.float64(along[j]), 0.0, 0.0
        for _ in range(_TRIES):
            x, y = left + u * (right - left), bottom + v * (top - bottom)
            if is_free(space, floor, x, y):
                break
            u, v = u * 13 - int(u * 13), v * 11 - int(v * 11)  # The lower digits are random too.
        cloud[X, first + j], cloud[Y, first + j] = x, y


@kernel
def initialize_motion(
    cloud: F32, first: int, end: int, level_db: float, noise: Noise, key: int, settings: TrackerSettings
) -> None:
    """Draw velocities for the particles from `first` to `end` and set their level. Give all up to `end` equal
    weight."""
    count = end - first
    speed_draw, uniform_draw = draw(noise.uniform, mix(key, 23), count), draw(noise.uniform, mix(key, 24), count)
    cosine, sine = draw(noise.cosine, mix(key, 25), count), draw(noise.sine, mix(key, 25), count)
    for j in range(count):
        speed = settings.min_speed_m_s + (settings.max_speed_m_s - settings.min_speed_m_s) * speed_draw[j]
        i = first + j
        cloud[VELOCITY_X, i], cloud[VELOCITY_Y, i] = speed * cosine[j], speed * sine[j]
        cloud[MOVING, i], cloud[LEVEL, i] = uniform_draw[j] < 0.5, level_db
    cloud[LOG_WEIGHT, :end] = -np.log(end)
