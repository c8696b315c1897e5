"""Find a device: at its start, after a jump, and on another floor.

A few fresh guesses near the strongest links compete with the cloud. A cumulative sum of how much better they
explain the links (Page's test) decides when the cloud is lost, so one odd second or two floors that tie change nothing.
"""

import numpy as np

from aisleway.arrays import F32
from localizers.kernel import ZERO, kernel
from localizers.particles.cloud import largest, normalize
from localizers.particles.device import Device
from localizers.particles.likelihood import FIT, PULL, weigh
from localizers.particles.links import Links
from localizers.particles.noise import mix
from localizers.particles.seeding import guess_level, likely_level, scatter, search_box
from localizers.particles.workspace import PROBES, Workspace

_NOWHERE_M = 1e7
_RESTLESS_S = 300
_FLOOR_LINKS = 3
"""A floor is considered if one of this many strongest sources is on it."""


@kernel
def _is_near(links: Links, floor: int, work: Workspace) -> bool:
    near = False
    for k in range(min(_FLOOR_LINKS, len(links.source))):
        near |= work.sources.floor[links.source[k]] == floor
    return near


@kernel
def _fresh_evidence(device: Device, links: Links, floor: int, level_db: float, key: int, work: Workspace) -> float:
    """ln of the mean likelihood of fresh guesses on one floor."""
    box = search_box(links, work.sources, work.space, floor, level_db)
    scatter(
        work.probes,
        ZERO,
        PROBES + ZERO,
        box,
        level_db,
        work.space,
        floor,
        work.noise,
        mix(key, 100 + floor),
        work.settings,
    )
    weigh(
        work.probes, links, work.sources, floor, device.level_variance, work.settings, work.rows, work.indexes[:PROBES]
    )
    return float(normalize(work.rows[FIT, :PROBES], work.rows[PULL, :PROBES], work.spare)[0] - np.log(PROBES))


@kernel
def first_floor(device: Device, links: Links, key: int, work: Workspace) -> int:
    best, most = 0, -1e30
    for floor in range(len(work.space.place)):
        if _is_near(links, floor, work):
            evidence = _fresh_evidence(device, links, floor, guess_level(links, work.sources, floor), key, work)
            if evidence > most:
                best, most = floor, evidence
    return best


@kernel
def _take_turn(device: Device, doubts: F32, links: Links, evidence: float, work: Workspace) -> bool:
    """Whether fresh guesses compete now: once in each of the device's own periods, and at any sign of trouble."""
    count, period = len(links.source), work.settings.lost_every_s
    phase, fit = device.key % period, evidence / max(count, 1)
    is_due = (device.tick + phase) // period != (device.probed + phase) // period
    is_due = is_due or device.map_variance > 0 or largest(doubts) > 0
    is_due = is_due or fit < device.probed_fit - work.settings.lost_surprise
    is_due = is_due or (count > 0 and work.sources.floor[links.source[0]] != device.floor)
    if is_due:
        device.probed, device.probed_fit = device.tick, fit
    return bool(is_due)


@kernel
def lost_to(device: Device, doubts: F32, links: Links, evidence: float, key: int, work: Workspace) -> int:
    """The floor on which to look afresh, or -1. `evidence` is ln of the cloud's mean likelihood of the links, and
    `work.maps.gains` holds what the scans say."""
    lost, limit = -1, work.settings.lost_after
    for floor in range(len(doubts) * _take_turn(device, doubts, links, evidence, work)):
        gain = np.float64(work.maps.gains[floor])
        if len(links.source):
            if floor == device.floor or _is_near(links, floor, work):
                level_db = likely_level(device.level_db, links, work.sources, floor)
                gain += _fresh_evidence(device, links, floor, level_db, key, work) - evidence
            else:
                gain -= limit / 2
        if floor != device.floor:
            gain -= device.restlessness
        doubts[floor] = max(doubts[floor] + min(gain, limit / 2) - work.settings.lost_margin, 0.0)
        if doubts[floor] > limit and (lost < 0 or doubts[floor] > doubts[lost]):
            lost = floor
    if lost >= 0:
        doubts[:] = 0
        device.restlessness += work.settings.floor_reluctance * (lost != device.floor)
    device.restlessness *= 1 - 1 / _RESTLESS_S
    return lost


@kernel
def start_over(device: Device, floor: int, work: Workspace) -> None:
    device.floor, device.count = floor, work.settings.particles
    device.x = device.y = _NOWHERE_M
    device.level_variance = work.settings.level_spread_db**2


@kernel
def look_afresh(device: Device, cloud: F32, kept: int, links: Links, floor: int, key: int, work: Workspace) -> None:
    """Scatter all but the first `kept` particles. Those stay, for a false alarm or a flight of stairs."""
    start_over(device, floor, work)
    device.level_db = likely_level(device.level_db, links, work.sources, floor)
    box = search_box(links, work.sources, work.space, floor, device.level_db)
    scatter(cloud, kept, device.count, box, device.level_db, work.space, floor, work.noise, key, work.settings)
