"""Find a device again by its scans, after a wrong start, a jump or a change of floor."""

from aisleway.arrays import F32
from localizers.kernel import kernel
from localizers.particles.device import Device
from localizers.particles.on_map import SETTLED_WEIGHT, scatter_on_map
from localizers.particles.scans import NO_FIT, Scan, fit_floor
from localizers.particles.stepping import start_striding
from localizers.particles.workspace import Workspace

_RESTLESS_S = 300


@kernel
def lost_on_map(device: Device, doubts: F32, work: Workspace) -> int:
    """Return the floor on which to look afresh, or -1, in a tick that has scans and no links with anchors."""
    lost, limit = -1, work.settings.lost_after
    for floor in range(len(doubts)):
        gain = work.maps.gains[floor] - device.restlessness * (floor != device.floor)
        doubts[floor] = max(doubts[floor] + min(gain, limit / 2) - work.settings.lost_margin, 0.0)
        if doubts[floor] > limit and (lost < 0 or doubts[floor] > doubts[lost]):
            lost = floor
    if lost >= 0:
        doubts[:] = 0
        device.restlessness += work.settings.floor_reluctance * (lost != device.floor)
    device.restlessness *= 1 - 1 / _RESTLESS_S
    return lost


@kernel
def look_on_map(
    device: Device, cloud: F32, strides: F32, kept: int, scan: Scan, floor: int, key: int, work: Workspace
) -> bool:
    """Draw all but the first `kept` particles from the scan. Return False if it says nothing of that floor."""
    if not scan.weight or fit_floor(scan, floor, work) == NO_FIT:
        return False
    scatter_on_map(device, cloud, kept, scan, floor, key, work)
    device.map_weight = SETTLED_WEIGHT
    if device.walks:
        start_striding(device, strides, kept, work.settings.gait_looseness, key, work)
    return True
