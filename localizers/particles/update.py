"""One tick of the particle filter for many devices: predict, weigh, estimate, resample."""

from localizers.by_reference import by_reference
from localizers.interface import Estimates, Observations
from localizers.kernel import entry_kernel
from localizers.particles.estimate import estimate
from localizers.particles.predict import initialize, predict
from localizers.particles.resample import resample_or_recover
from localizers.particles.state.device import Memory, track_of
from localizers.particles.state.trace import Trace, trace_cloud
from localizers.particles.state.workspace import Workspace
from localizers.particles.weigh import prepare_links, weigh


@entry_kernel
def update(
    inputs: Observations, first: int, end: int, memory: Memory, workspace: Workspace, out: Estimates, trace: Trace
) -> None:
    """Run one tick for the devices in the rows from `first` up to `end`, and write their estimates to `out`.

    Several threads may run it on different rows at once, if each has its own scratch space.
    """
    observations, work = by_reference(inputs), by_reference(workspace)
    for row in range(first, end):
        slot = observations.slots[row]
        device, track = memory.devices[slot], by_reference(track_of(memory, slot))
        links = by_reference(prepare_links(device, track, observations, row, work))
        if device.count:
            predict(device, track, observations, row, work)
        elif len(links.source):
            initialize(device, track, links, observations.tick, work)
        scan, effective_count = weigh(device, track, links, observations, row, work)
        if not device.count:
            out.floor[row] = -1
            continue
        out.floor[row] = device.floor
        out.x[row], out.y[row], out.accuracy[row] = estimate(device, track, links, work)
        if len(trace.parents):
            trace_cloud(trace, row, device, track.cloud, work.weight)
        resample_or_recover(device, track, links, scan, effective_count, trace, row, work)
