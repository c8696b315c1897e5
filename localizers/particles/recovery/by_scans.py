"""The lost test for scans on a radio map, which finds a device again after a wrong start, a jump or a change of floor.

Each floor as a whole competes with the cloud, and its lead is added up (CUSUM, Page's test). The sums do not start at
0: a floor that explained the first scan nearly as well needs only a little more to take over.
"""

from aisleway.arrays import F32
from localizers.kernel import kernel
from localizers.particles.measurement.scans import NO_FIT, MapScan, fit_floor
from localizers.particles.recovery.on_map import SETTLED_WEIGHT, scatter_on_map
from localizers.particles.state.device import Device
from localizers.particles.state.workspace import Workspace


@kernel
def detect_lost_by_scans(device: Device, cusum: F32, work: Workspace) -> int:
    """Update the CUSUM in a tick with scans and no links. Return the floor on which to reinitialize, or -1."""
    maps, limit, lost = work.maps, work.map_settings.lost_after, -1
    for floor in range(len(cusum)):
        if device.placed_tick == device.tick:
            cusum[floor] = (floor != device.floor) * (limit + maps.fits[floor] - maps.fits[device.floor])
        cusum[floor] = max(cusum[floor] + maps.gains[floor], 0.0)
        if cusum[floor] > limit and (lost < 0 or cusum[floor] > cusum[lost]):
            lost = floor
    if lost >= 0 and lost != device.floor:  # The sums are now leads over the new floor.
        lead, cusum[device.floor] = cusum[lost] - limit, limit
        for floor in range(len(cusum)):
            cusum[floor] = max(cusum[floor] - lead, 0.0)
    if lost >= 0:
        cusum[lost] = 0
    return lost


@kernel
def rescatter_on_map(
    device: Device, cloud: F32, kept: int, scan: MapScan, floor: int, key: int, work: Workspace
) -> bool:
    """Draw all but the first `kept` particles from the scan's posterior on `floor`.

    Return False, and draw none, if there is no scan or the floor has no map.
    """
    if not scan.weight or fit_floor(scan, floor, work) == NO_FIT:
        return False
    scatter_on_map(device, cloud, kept, scan, floor, key, work)
    device.map_weight = SETTLED_WEIGHT
    return True
