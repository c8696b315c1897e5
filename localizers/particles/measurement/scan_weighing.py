"""The weighing of a cloud by a scan, which also updates the map's lasting error and the evidence for each floor."""

import numpy as np

from aisleway.arrays import F32
from localizers.kernel import f32, kernel
from localizers.mapping.fingerprints import BODY_SHIFT_M
from localizers.mapping.stored import RADIOS
from localizers.particles.measurement.scans import NO_FIT, MapScan, fit_floor, recent_emitters
from localizers.particles.state.cloud import LOG_WEIGHT, MOVING, VELOCITY_X, VELOCITY_Y, X, Y, normalize
from localizers.particles.state.device import Device
from localizers.particles.state.workspace import Workspace
from localizers.vector_math import dot

_MIN_FLOOR_VOTE = 0.04
"""The vote at or below which a scan is not worth comparing with every floor's map."""
_SLOWEST_M_S = 0.3
"""The lower limit on the speed by which a velocity is divided to get a particle's direction."""


@kernel
def weigh_scan(device: Device, cloud: F32, scan: MapScan, tick: int, work: Workspace) -> None:
    """Add the new share of a scan's log likelihood to the log weights, and let the scan vote on the floor."""
    floor_evidence = fit_floor(scan, device.floor, work)
    if floor_evidence == NO_FIT:
        return  # Only anchors give evidence for or against a floor that has no map.
    count = device.count
    log_weight, weight, log_likelihood, joint = (
        cloud[LOG_WEIGHT, :count],
        work.weight[:count],
        work.rows[0],
        work.rows[1],
    )
    _interpolate_likelihood(device, cloud, scan, log_likelihood, work)
    normalize(log_weight, weight, work.spare)
    for i in range(count):
        joint[i] = log_weight[i] + log_likelihood[i]
        log_weight[i] += f32(scan.weight) * log_likelihood[i]
    evidence = normalize(joint[:count], weight, work.spare)[0]
    normalize(log_weight, weight, work.spare)

    # The radios share the vote by their emitters, so one beacon through the slab cannot outvote a scan of Wi-Fi.
    others = recent_emitters(device, RADIOS - 1 - scan.radio, tick)
    vote = scan.weight * len(scan.emitter) / (len(scan.emitter) + others)
    share = vote / (vote + min(device.map_weight, work.map_settings.error_memory)) if device.map_variance else 1.0
    device.map_variance += share * (scan_error_variance(device, cloud, scan, work) - device.map_variance)
    device.map_weight += vote
    if vote > _MIN_FLOOR_VOTE:
        _compare_floors(device, scan, vote, floor_evidence, evidence, work)


@kernel
def scan_error_variance(device: Device, cloud: F32, scan: MapScan, work: Workspace) -> float:
    """Return the lasting error in m² that one scan suggests, given its fit to the floor and the cloud's weights.

    Three things tell of the map's own errors: how badly the scan fits even its best places, how uncertain the map is
    there, and how far those places are from the cloud.
    """
    radio_map, settings, weight = work.radio_map, work.map_settings, work.weight[: device.count]
    first, end = radio_map.first_cell[device.floor], radio_map.first_cell[device.floor + 1]
    posterior = work.maps.posterior[first:end]
    uncertainty = dot(radio_map.log_variance[scan.radio, first:end], posterior)
    misfit = settings.neutral_misfit[scan.radio] - dot(work.maps.field[first:end], posterior) / scan.sharpness
    east = dot(radio_map.cells[0, first:end], posterior) - dot(cloud[X], weight)
    north = dot(radio_map.cells[1, first:end], posterior) - dot(cloud[Y], weight)
    error_m = work.settings.map_error_m * misfit * np.exp(settings.error_per_uncertainty * uncertainty)
    return float(error_m**2 + east**2 + north**2)


@kernel
def _compare_floors(
    device: Device, scan: MapScan, vote: float, floor_evidence: float, evidence: float, work: Workspace
) -> None:
    """Add to `work.maps.gains` how much better each floor explains the scan than the cloud does.

    `floor_evidence` and `evidence` are the log marginal likelihoods of the cloud's floor and of the cloud.
    """
    settings = work.map_settings
    for floor in range(len(work.maps.gains)):
        if floor == device.floor:
            gain = floor_evidence - settings.elsewhere_margin - evidence
        else:
            other_evidence = fit_floor(scan, floor, work)
            gain = (
                0.0
                if other_evidence == NO_FIT
                else other_evidence - max(floor_evidence, evidence + settings.cloud_bonus)
            )
        work.maps.gains[floor] += vote * gain


@kernel
def _interpolate_likelihood(device: Device, cloud: F32, scan: MapScan, log_likelihood: F32, work: Workspace) -> None:
    """Interpolate the scan's log likelihood at where each particle was when it was heard, plus the body shift."""
    radio_map, field = work.radio_map, work.maps.field
    left, bottom, per_metre = radio_map.place[device.floor]
    first, columns, rows = radio_map.shape[device.floor]
    x, y, vx, vy, moving = cloud[X], cloud[Y], cloud[VELOCITY_X], cloud[VELOCITY_Y], cloud[MOVING]
    cell_of, age_s = radio_map.cell_of, f32(scan.age_s)
    for i in range(device.count):
        speed = max(np.sqrt(vx[i] * vx[i] + vy[i] * vy[i]), f32(_SLOWEST_M_S))
        seconds = moving[i] * (f32(BODY_SHIFT_M) / speed - age_s)
        u = min(max((x[i] + seconds * vx[i] - left) * per_metre, f32(0)), f32(columns - 1.01))
        v = min(max((y[i] + seconds * vy[i] - bottom) * per_metre, f32(0)), f32(rows - 1.01))
        node = first + int(v) * columns + int(u)
        u, v = u - f32(int(u)), v - f32(int(v))
        below = field[cell_of[node]] + u * (field[cell_of[node + 1]] - field[cell_of[node]])
        above = field[cell_of[node + columns]] + u * (
            field[cell_of[node + columns + 1]] - field[cell_of[node + columns]]
        )
        log_likelihood[i] = below + v * (above - below)
