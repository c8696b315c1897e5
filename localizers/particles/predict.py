"""The prediction step: move a cloud forward to a tick, by the device's steps or else by the particles' velocities."""

from aisleway.arrays import F32
from localizers.interface import Observations
from localizers.kernel import kernel
from localizers.particles.measurement.lags import unpack_lags
from localizers.particles.motion.obstacles import move_within_plan
from localizers.particles.motion.step_model import propagate_by_steps
from localizers.particles.motion.stillness import activity, stillness
from localizers.particles.motion.velocity_model import change_velocities, propose_moves, start_and_stop
from localizers.particles.recovery.by_links import best_floor_for_links, scatter_near_links
from localizers.particles.recovery.on_map import SETTLED_WEIGHT
from localizers.particles.state.cloud import MOVING
from localizers.particles.state.device import Device, Track
from localizers.particles.state.links import Links
from localizers.particles.state.noise import mix
from localizers.particles.state.workspace import Workspace
from localizers.reckoning.gait import STEP_S, T

_MAX_UNSEEN_S = 30
"""The most seconds of motion that are simulated for a device that returns after a gap."""
_LINKS_FOR_A_FIX = 3
"""The number of links from which an initial cloud is trusted, so that no Wi-Fi scan replaces it."""
_PAUSE_S = 2
"""The time after a step during which the lack of another step means that the device stands."""
_WALKING_M_S, _STEPLESS_M_S = 1.0, 0.3
"""The speeds that are assumed for the distance between two scans where no steps measure it: of a device that sends no
motion, and of one that sends its motion but takes no steps."""


@kernel
def initialize(device: Device, track: Track, links: Links, tick: int, work: Workspace) -> None:
    """Create the cloud of a device from its first links. If they are few, a Wi-Fi scan may still replace it."""
    key = mix(device.key, tick)
    scatter_near_links(
        device, track.cloud, device.count, links, best_floor_for_links(device, links, key, work), key, work
    )
    device.map_weight, device.placed_tick = SETTLED_WEIGHT if len(links.source) >= _LINKS_FOR_A_FIX else 1.0, tick


@kernel
def predict(device: Device, track: Track, observations: Observations, row: int, work: Workspace) -> None:
    """Move the device's particles from its last tick to this one."""
    walked = observations.walked
    if device.remembered_readings:
        unpack_lags(track.cloud, device.count, track.lags, work.earlier)
    steps = walked.steps[walked.starts[row] : walked.starts[row + 1]]
    _propagate(device, track.cloud, track.strides, steps, walked.sensed[row], observations.tick, work)


@kernel
def _propagate(device: Device, cloud: F32, strides: F32, steps: F32, sensed: bool, tick: int, work: Workspace) -> None:
    """Apply the steps, and then the velocity model for each elapsed second that the steps do not account for."""
    count, noise, settings, move_x, move_y = device.count, work.noise, work.settings, work.rows[0], work.rows[1]
    indexes, blocked = work.indexes[:count], work.blocked[:count]
    while len(steps) and steps[0, T] > tick - device.placed_tick + STEP_S:  # Skip steps from before the cloud began.
        steps = steps[1:]
    if len(steps):
        propagate_by_steps(device, cloud, strides, steps, mix(device.key, tick), work)
        device.last_step_tick = tick
    for second in range(max(device.tick, tick - _MAX_UNSEEN_S) + 1, tick + 1):
        key = mix(device.key, second)
        if sensed and second - device.last_step_tick <= _PAUSE_S:
            cloud[MOVING, :count] = len(steps) > 0
        else:
            start_and_stop(cloud, count, stillness(device), activity(device, settings), sensed, noise, key, settings)
            change_velocities(cloud, count, noise, key, settings)
            propose_moves(cloud, count, noise, key, settings, move_x, move_y)
            move_within_plan(
                cloud, move_x, move_y, work.space, device.floor, noise, key, False, settings, indexes, blocked
            )
            device.walked_m += _STEPLESS_M_S if sensed else _WALKING_M_S
        device.level_variance += settings.level_drift_db**2
        if device.partner_accuracy:
            grown = device.partner_accuracy + settings.unheard_drift_m_s
            device.partner_accuracy = grown if grown**2 < 4 * device.lasting_variance else 0.0
