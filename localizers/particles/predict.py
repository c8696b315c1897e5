"""The predicting step brings a cloud up to a tick: by the steps that were taken, or else by its own velocities."""

from aisleway.arrays import F32
from localizers.interface import Observations
from localizers.kernel import kernel
from localizers.particles.measurement.lags import unpack_lags
from localizers.particles.motion.obstacles import move_within_plan
from localizers.particles.motion.step_model import take_steps
from localizers.particles.motion.stillness import activity, stillness
from localizers.particles.motion.velocity_model import change_velocities, propose_moves, start_and_stop
from localizers.particles.recovery.by_links import first_floor, look_afresh
from localizers.particles.recovery.on_map import SETTLED_WEIGHT
from localizers.particles.state.cloud import MOVING
from localizers.particles.state.device import Device, Track
from localizers.particles.state.links import Links
from localizers.particles.state.noise import mix
from localizers.particles.state.workspace import Workspace
from localizers.reckoning.gait import STEP_S, T

_MAX_UNSEEN_S = 30
_LINKS_FOR_A_FIX = 3
_PAUSE_S = 2
"""For this long after a step, no step means that the device stands."""
_USUAL_M_S, _STEPLESS_M_S = 1.0, 0.3
"""How far a device is taken to have gone between two scans, where no steps say."""


@kernel
def start(device: Device, track: Track, links: Links, tick: int, work: Workspace) -> None:
    """Place the cloud of a device whose links are heard for the first time. Wi-Fi may yet replace one of few links."""
    key = mix(device.key, tick)
    look_afresh(device, track.cloud, device.count, links, first_floor(device, links, key, work), key, work)
    device.map_weight, device.began = SETTLED_WEIGHT if len(links.source) >= _LINKS_FOR_A_FIX else 1.0, tick


@kernel
def predict(device: Device, track: Track, observations: Observations, row: int, work: Workspace) -> None:
    walked = observations.walked
    if device.readings:
        unpack_lags(track.cloud, device.count, track.lags, work.earlier)
    steps = walked.steps[walked.starts[row] : walked.starts[row + 1]]
    _propagate(device, track.cloud, track.strides, steps, walked.sensed[row], observations.tick, work)


@kernel
def _propagate(device: Device, cloud: F32, strides: F32, steps: F32, sensed: bool, tick: int, work: Workspace) -> None:
    count, noise, settings, move_x, move_y = device.count, work.noise, work.settings, work.rows[0], work.rows[1]
    indexes, blocked = work.indexes[:count], work.blocked[:count]
    while len(steps) and steps[0, T] > tick - device.began + STEP_S:  # Taken before the cloud was there.
        steps = steps[1:]
    if len(steps):
        take_steps(device, cloud, strides, steps, mix(device.key, tick), work)
        device.last_step = tick
    for second in range(max(device.tick, tick - _MAX_UNSEEN_S) + 1, tick + 1):
        key = mix(device.key, second)
        if sensed and second - device.last_step <= _PAUSE_S:
            cloud[MOVING, :count] = len(steps) > 0
        else:
            start_and_stop(cloud, count, stillness(device), activity(device, settings), sensed, noise, key, settings)
            change_velocities(cloud, count, noise, key, settings)
            propose_moves(cloud, count, noise, key, settings, move_x, move_y)
            move_within_plan(
                cloud, move_x, move_y, work.space, device.floor, noise, key, False, settings, indexes, blocked
            )
            device.walked_m += _STEPLESS_M_S if sensed else _USUAL_M_S
        device.level_variance += settings.level_drift_db**2
        if device.borrowed_accuracy:
            grown = device.borrowed_accuracy + settings.unheard_drift_m_s
            device.borrowed_accuracy = grown if grown**2 < 4 * device.lasting_variance else 0.0
