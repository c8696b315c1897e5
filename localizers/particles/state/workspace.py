"""The bundle that every step of the filter is given: the site's model, the noise, the settings and scratch space."""

from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from aisleway.arrays import F32, I32
from aisleway.site.records import Site
from localizers.free_space import FreeSpace, build_free_space
from localizers.interface import LearnedRadio
from localizers.mapping.radio_map import GroundGrids, RadioMap
from localizers.particles.map_settings import MapSettings
from localizers.particles.radio import RadioParameters, radio_parameters
from localizers.particles.settings import TrackerSettings
from localizers.particles.state.cloud import QUANTITIES
from localizers.particles.state.links import REMEMBERED_LINKS, LinkAccumulator, make_link_accumulator
from localizers.particles.state.map_state import MapScratch, make_map_scratch
from localizers.particles.state.noise import Noise, make_noise
from localizers.radio_model import RadioModel, Sources

PROBES = 64
"""The number of probes, which are trial positions for the lost test and the accuracy radius."""
SCRATCH_ROWS = 5


class Workspace(NamedTuple):
    """All that the kernels need apart from the devices' own state.

    The fields from `rows` on are scratch space, of which each thread needs its own copy.
    """

    sources: Sources
    radio: RadioParameters
    radio_map: RadioMap
    grounds: GroundGrids
    space: FreeSpace
    bearings: F32
    """The bearing of each floor's plan, in radians."""
    noise: Noise
    settings: TrackerSettings
    map_settings: MapSettings
    rows: F32
    """General scratch rows, with one column for each particle or probe."""
    weight: F32
    """The normalized weights of the current device's particles."""
    spare: F32
    indexes: I32
    blocked: I32
    earlier: F32
    """The x and y, as two rows, of where each particle was when the remembered readings were taken."""
    probes: F32
    """The probes, laid out as a cloud."""
    probe_residuals: F32
    """The measured RSSI minus the model's, in dB, for each link and probe."""
    links: LinkAccumulator
    remembered: LinkAccumulator
    maps: MapScratch


def make_workspace(
    site: Site, model: RadioModel, settings: TrackerSettings, map_settings: MapSettings | None = None
) -> Workspace:
    """Build the workspace for a site, with scratch space for one thread."""
    size = max(settings.particles, PROBES)
    return Workspace(
        sources=model.sources,
        radio=radio_parameters(model.sources, LearnedRadio()),
        radio_map=model.radio_map,
        grounds=model.grounds,
        space=build_free_space(site, model),
        bearings=np.radians([floor.bearing for floor in site.floors]).astype(np.float32),
        noise=make_noise(size),
        settings=settings,
        map_settings=map_settings or MapSettings(),
        rows=np.zeros((SCRATCH_ROWS, size), np.float32),
        weight=np.zeros(size, np.float32),
        spare=np.zeros(size, np.float32),
        indexes=np.zeros(size, np.int32),
        blocked=np.zeros(size, np.int32),
        probes=np.zeros((QUANTITIES, PROBES), np.float32),
        earlier=np.zeros((2, size), np.float32),
        probe_residuals=np.zeros((REMEMBERED_LINKS, PROBES), np.float32),
        links=make_link_accumulator(len(model.sources.floor)),
        remembered=make_link_accumulator(0),
        maps=make_map_scratch(model.radio_map, size),
    )


def copy_scratch(work: Workspace) -> dict[str, Any]:
    """Return copies of the workspace's scratch fields by name, for another thread to use."""
    return {name: deepcopy(getattr(work, name)) for name in work._fields[work._fields.index("rows") :]}
