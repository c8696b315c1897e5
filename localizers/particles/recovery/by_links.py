"""Find a device by its links: at its start, after a jump, and on another floor.

A few fresh guesses near the strongest links compete with a few of the cloud's particles. A cumulative sum of how much
better they explain the links (Page's test) decides when the cloud is lost, so one odd second or two floors that tie
change nothing.
"""

import numpy as np

from aisleway.arrays import F32
from localizers.kernel import ZERO, kernel
from localizers.mapping.stored import WIFI
from localizers.particles.measurement.likelihood import FIT, PULL
from localizers.particles.measurement.probes import weigh_probes
from localizers.particles.measurement.scans import recent_emitters
from localizers.particles.motion.stillness import drift
from localizers.particles.recovery.seeding import guess_level, is_beside_strongest, scatter, scatter_places, search_box
from localizers.particles.state.cloud import X, Y, choose_parents, largest, normalize
from localizers.particles.state.device import Device, Track
from localizers.particles.state.links import Links
from localizers.particles.state.noise import mix
from localizers.particles.state.workspace import PROBES, Workspace

_NOWHERE_M = 1e7
_RESTLESS_S = 300
_FLOOR_LINKS = 3
"""A floor is considered if one of this many strongest sources is on it."""
_CLOUD_PROBES = 16
_SUSPECT_DRIFT = 10.0
"""A drift of this many times a walker's is a sign of a jump."""
_GUESS_ERROR_DB = 4.0
"""A first guess at a level is about this good. Beyond that, it shows a device that is unlike the site's others."""


@kernel
def first_floor(device: Device, links: Links, key: int, work: Workspace) -> int:
    """Return the floor that explains a new device's links best."""
    best, most = work.sources.floor[links.source[0]] + ZERO, -1e30
    device.level_db = work.radio.level_db + guess_level(links, work.sources, work.radio, best)
    for floor in range(len(work.space.place)):
        if _is_near(links, floor, work):
            evidence = _fresh_evidence(device, links, floor, key, work)
            if evidence > most:
                best, most = floor, evidence
    return int(best)


@kernel
def _is_near(links: Links, floor: int, work: Workspace) -> bool:
    near = False
    for k in range(min(_FLOOR_LINKS, len(links.source))):
        near |= work.sources.floor[links.source[k]] == floor
    return near


@kernel
def _fresh_evidence(device: Device, links: Links, floor: int, key: int, work: Workspace) -> float:
    box = search_box(links, work.sources, work.space, floor, device.level_db)
    scatter_places(work.probes, ZERO, PROBES + ZERO, box, work.space, floor, work.noise, mix(key, 100 + floor))
    return _evidence(device, links, PROBES + ZERO, floor, work)


@kernel
def _cloud_evidence(device: Device, cloud: F32, links: Links, work: Workspace) -> float:
    chosen = work.blocked[:_CLOUD_PROBES]
    choose_parents(work.weight[: device.count], np.float32(0.5), chosen)  # type: ignore[arg-type]
    for i, particle in enumerate(chosen):
        work.probes[X, i], work.probes[Y, i] = cloud[X, particle], cloud[Y, particle]
    return _evidence(device, links, _CLOUD_PROBES + ZERO, device.floor, work)


@kernel
def _evidence(device: Device, links: Links, probes: int, floor: int, work: Workspace) -> float:
    """Return ln of the probes' mean likelihood. A lost cloud has a wild level, so that is only loosely believed."""
    weigh_probes(probes, links, floor, device.level_db, work.settings.level_spread_db**2, work)
    return float(normalize(work.rows[FIT, :probes], work.rows[PULL, :probes], work.spare)[0] - np.log(probes))


@kernel
def _take_turn(device: Device, doubts: F32, links: Links, work: Workspace) -> bool:
    """Return whether fresh guesses compete now: once in each of the device's periods, and at any sign of trouble."""
    settings, period = work.settings, work.settings.lost_every_s
    phase = device.key % period
    is_due = (device.tick + phase) // period != (device.probed + phase) // period
    is_due = is_due or device.map_variance > 0 or largest(doubts) > 0
    is_due = is_due or drift(device, settings) > _SUSPECT_DRIFT * settings.walking_drift_db2
    is_due = is_due or work.sources.floor[links.source[0]] != device.floor
    is_due = is_due or _is_far(device, links, work)
    if is_due:
        device.probed = device.tick
    return bool(is_due)


@kernel
def _is_far(device: Device, links: Links, work: Workspace) -> bool:
    if is_beside_strongest(links, work.sources, device.centre_x, device.centre_y):
        return False
    left, bottom, right, top = search_box(links, work.sources, work.space, device.floor, device.level_db)
    return not (left <= device.centre_x <= right and bottom <= device.centre_y <= top)


@kernel
def lost_to(device: Device, track: Track, links: Links, key: int, work: Workspace) -> int:
    """Return the floor on which to look afresh, or -1. `work.maps.gains` holds what the scans say of each.

    The links share their say with a recent scan of Wi-Fi by their numbers, so that one beacon cannot outvote it.
    """
    doubts, lost, limit = track.doubts, -1, work.settings.lost_after
    device.restlessness *= 1 - 1 / _RESTLESS_S
    if not _take_turn(device, doubts, links, work):
        return -1
    evidence = _cloud_evidence(device, track.cloud, links, work)
    say = len(links.source) / (len(links.source) + recent_emitters(device, WIFI, device.tick))
    for floor in range(len(doubts)):
        gain = -limit / 2
        if floor == device.floor or _is_near(links, floor, work):
            gain = _fresh_evidence(device, links, floor, key, work) - evidence
        if floor != device.floor:
            gain -= device.restlessness
        gain = say * min(gain, limit / 2) + work.maps.gains[floor]
        doubts[floor] = max(doubts[floor] + gain - say * work.settings.lost_margin, 0.0)
        if doubts[floor] > limit and (lost < 0 or doubts[floor] > doubts[lost]):
            lost = floor
    if lost >= 0:
        doubts[:] = 0
        device.restlessness += work.settings.floor_reluctance * (lost != device.floor)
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
    radio = work.radio
    unusual_db = guess_level(links, work.sources, radio, floor)
    unusual_db -= min(max(unusual_db, -_GUESS_ERROR_DB), _GUESS_ERROR_DB)
    device.level_db = radio.level_db
    device.level_variance = radio.level_spread_db**2 + unusual_db**2
    box = search_box(links, work.sources, work.space, floor, radio.level_db + unusual_db)
    scatter(cloud, kept, device.count, box, device.level_db, work.space, floor, work.noise, key, work.settings)
