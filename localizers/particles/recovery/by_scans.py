"""Find a device again by its scans, after a wrong start, a jump or a change of floor.

Each floor as a whole competes with the cloud, and its lead is added up (Page's test). A start does not clear those
sums: a floor that explained the first scan nearly as well needs only a little more to take over.
"""

from aisleway.arrays import F32
from localizers.kernel import kernel
from localizers.particles.measurement.scans import NO_FIT, MapScan, fit_floor
from localizers.particles.recovery.on_map import SETTLED_WEIGHT, scatter_on_map
from localizers.particles.state.device import Device
from localizers.particles.state.workspace import Workspace


@kernel
def lost_on_map(device: Device, doubts: F32, work: Workspace) -> int:
    """Return the floor on which to look afresh, or -1, in a tick that has scans and no links with anchors."""
    maps, limit, lost = work.maps, work.map_settings.lost_after, -1
    for floor in range(len(doubts)):
        if device.began == device.tick:
            doubts[floor] = (floor != device.floor) * (limit + maps.fits[floor] - maps.fits[device.floor])
        doubts[floor] = max(doubts[floor] + maps.gains[floor], 0.0)
        if doubts[floor] > limit and (lost < 0 or doubts[floor] > doubts[lost]):
            lost = floor
    if lost >= 0 and lost != device.floor:  # The sums are now leads over the new floor.
        lead, doubts[device.floor] = doubts[lost] - limit, limit
        for floor in range(len(doubts)):
            doubts[floor] = max(doubts[floor] - lead, 0.0)
    if lost >= 0:
        doubts[lost] = 0
    return lost


@kernel
def look_on_map(device: Device, cloud: F32, kept: int, scan: MapScan, floor: int, key: int, work: Workspace) -> bool:
    """Draw all but the first `kept` particles from the scan. Return False if it says nothing of that floor."""
    if not scan.weight or fit_floor(scan, floor, work) == NO_FIT:
        return False
    scatter_on_map(device, cloud, kept, scan, floor, key, work)
    device.map_weight = SETTLED_WEIGHT
    return True
