"""Global localization by links: at a device's start, after a jump, and on another floor.

In the lost test, a few fresh probes near the strongest links compete with a few of the cloud's particles. A cumulative
sum of how much better they explain the links (CUSUM, Page's test) decides when the cloud is lost, so one odd second or
two floors that tie change nothing.
"""

import numpy as np

from aisleway.arrays import F32
from localizers.kernel import ZERO, kernel
from localizers.mapping.stored import WIFI
from localizers.particles.measurement.likelihood import GRADIENT, LOG_LIKELIHOOD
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
"""A coordinate far from any site. As the last reported position, it lets the next estimate through undamped."""
_HYSTERESIS_DECAY_S = 300
"""The time constant with which `device.floor_hysteresis` decays."""
_FLOOR_LINKS = 3
"""The number of strongest links whose sources' floors are candidates for the device's floor."""
_CLOUD_PROBES = 16
"""The number of particles that represent the cloud in the lost test."""
_SUSPECT_DRIFT = 10.0
"""The drift, as a multiple of a walker's, above which a jump is suspected and the lost test runs at once."""
_LEVEL_GUESS_ERROR_DB = 4.0
"""The usual error of a first guess at a level. A guess beyond it shows a device that is unlike the site's others."""


@kernel
def best_floor_for_links(device: Device, links: Links, key: int, work: Workspace) -> int:
    """Return the floor that explains a new device's links best."""
    best, most = work.sources.floor[links.source[0]] + ZERO, -1e30
    device.level_db = work.radio.level_db + guess_level(links, work.sources, work.radio, best)
    for floor in range(len(work.space.place)):
        if _has_strong_link_on(links, floor, work):
            evidence = _fresh_evidence(device, links, floor, key, work)
            if evidence > most:
                best, most = floor, evidence
    return int(best)


@kernel
def _has_strong_link_on(links: Links, floor: int, work: Workspace) -> bool:
    """Return whether the source of one of the strongest links is on this floor."""
    near = False
    for k in range(min(_FLOOR_LINKS, len(links.source))):
        near |= work.sources.floor[links.source[k]] == floor
    return near


@kernel
def _fresh_evidence(device: Device, links: Links, floor: int, key: int, work: Workspace) -> float:
    """Return the log marginal likelihood of the links, over probes scattered near their sources on this floor."""
    box = search_box(links, work.sources, work.space, floor, device.level_db)
    scatter_places(work.probes, ZERO, PROBES + ZERO, box, work.space, floor, work.noise, mix(key, 100 + floor))
    return _evidence(device, links, PROBES + ZERO, floor, work)


@kernel
def _cloud_evidence(device: Device, cloud: F32, links: Links, work: Workspace) -> float:
    """Return the log marginal likelihood of the links, over a sample of the cloud's particles."""
    chosen = work.blocked[:_CLOUD_PROBES]
    choose_parents(work.weight[: device.count], np.float32(0.5), chosen)  # type: ignore[arg-type]
    for i, particle in enumerate(chosen):
        work.probes[X, i], work.probes[Y, i] = cloud[X, particle], cloud[Y, particle]
    return _evidence(device, links, _CLOUD_PROBES + ZERO, device.floor, work)


@kernel
def _evidence(device: Device, links: Links, probes: int, floor: int, work: Workspace) -> float:
    """Return ln of the probes' mean likelihood. The level has a wide prior, since a lost cloud's is unreliable."""
    weigh_probes(probes, links, floor, device.level_db, work.settings.level_spread_db**2, work)
    return float(
        normalize(work.rows[LOG_LIKELIHOOD, :probes], work.rows[GRADIENT, :probes], work.spare)[0] - np.log(probes)
    )


@kernel
def _claim_lost_test(device: Device, cusum: F32, links: Links, work: Workspace) -> bool:
    """Return whether the lost test is due, and if so record that it runs in this tick.

    It is due once in each `lost_every_s`, in every tick for a device with scans, and at any sign of trouble.
    """
    settings, period = work.settings, work.settings.lost_every_s
    phase = device.key % period
    is_due = (device.tick + phase) // period != (device.probed_tick + phase) // period
    is_due = is_due or device.map_variance > 0 or largest(cusum) > 0
    is_due = is_due or drift(device, settings) > _SUSPECT_DRIFT * settings.walking_drift_db2
    is_due = is_due or work.sources.floor[links.source[0]] != device.floor
    is_due = is_due or _is_outside_search_box(device, links, work)
    if is_due:
        device.probed_tick = device.tick
    return bool(is_due)


@kernel
def _is_outside_search_box(device: Device, links: Links, work: Workspace) -> bool:
    """Return whether the cloud's mean is outside the area in which the links suggest that the device is."""
    if is_beside_strongest(links, work.sources, device.centre_x, device.centre_y):
        return False
    left, bottom, right, top = search_box(links, work.sources, work.space, device.floor, device.level_db)
    return not (left <= device.centre_x <= right and bottom <= device.centre_y <= top)


@kernel
def detect_lost_by_links(device: Device, track: Track, links: Links, key: int, work: Workspace) -> int:
    """Update the CUSUM if the lost test is due. Return the floor on which to reinitialize, or -1 if not lost.

    `work.maps.gains` holds the scans' evidence for each floor. The links share the vote with a recent Wi-Fi scan in
    proportion to their numbers, so that one beacon cannot outvote it.
    """
    cusum, lost, limit = track.cusum, -1, work.settings.lost_after
    device.floor_hysteresis *= 1 - 1 / _HYSTERESIS_DECAY_S
    if not _claim_lost_test(device, cusum, links, work):
        return -1
    evidence = _cloud_evidence(device, track.cloud, links, work)
    vote = len(links.source) / (len(links.source) + recent_emitters(device, WIFI, device.tick))
    for floor in range(len(cusum)):
        gain = -limit / 2
        if floor == device.floor or _has_strong_link_on(links, floor, work):
            gain = _fresh_evidence(device, links, floor, key, work) - evidence
        if floor != device.floor:
            gain -= device.floor_hysteresis
        gain = vote * min(gain, limit / 2) + work.maps.gains[floor]
        cusum[floor] = max(cusum[floor] + gain - vote * work.settings.lost_margin, 0.0)
        if cusum[floor] > limit and (lost < 0 or cusum[floor] > cusum[lost]):
            lost = floor
    if lost >= 0:
        cusum[:] = 0
        device.floor_hysteresis += work.settings.floor_reluctance * (lost != device.floor)
    return lost


@kernel
def reset_device(device: Device, floor: int, work: Workspace) -> None:
    """Put the device on a floor with the full number of particles, no reported position and an uncertain level."""
    device.floor, device.count = floor, work.settings.particles
    device.x = device.y = _NOWHERE_M
    device.level_variance = work.settings.level_spread_db**2


@kernel
def scatter_near_links(
    device: Device, cloud: F32, kept: int, links: Links, floor: int, key: int, work: Workspace
) -> None:
    """Scatter all but the first `kept` particles near the strongest links on `floor`, and reset the level.

    The kept ones cover a false alarm, or a device that took the stairs.
    """
    reset_device(device, floor, work)
    radio = work.radio
    unusual_db = guess_level(links, work.sources, radio, floor)
    unusual_db -= min(max(unusual_db, -_LEVEL_GUESS_ERROR_DB), _LEVEL_GUESS_ERROR_DB)
    device.level_db = radio.level_db
    device.level_variance = radio.level_spread_db**2 + unusual_db**2
    box = search_box(links, work.sources, work.space, floor, radio.level_db + unusual_db)
    scatter(cloud, kept, device.count, box, device.level_db, work.space, floor, work.noise, key, work.settings)
