"""What every step of an update needs: the site, the noise, the settings and scratch space."""

from typing import NamedTuple

import numpy as np

from aisleway.arrays import F32, I32
from localizers.free_space import FreeSpace
from localizers.particles.cloud import QUANTITIES
from localizers.particles.likelihood import WEIGHING_ROWS
from localizers.particles.noise import Noise, make_noise
from localizers.particles.settings import TrackerSettings
from localizers.radio_model import Sources

PROBES = 64


class Workspace(NamedTuple):
    sources: Sources
    space: FreeSpace
    noise: Noise
    settings: TrackerSettings
    rows: F32
    weight: F32
    spare: F32
    indexes: I32
    blocked: I32
    probes: F32
    link_of: I32


def make_workspace(sources: Sources, space: FreeSpace, settings: TrackerSettings) -> Workspace:
    size = max(settings.particles, PROBES)
    return Workspace(
        sources=sources,
        space=space,
        noise=make_noise(size),
        settings=settings,
        rows=np.zeros((WEIGHING_ROWS, size), np.float32),
        weight=np.zeros(size, np.float32),
        spare=np.zeros(size, np.float32),
        indexes=np.zeros(size, np.int32),
        blocked=np.zeros(size, np.int32),
        probes=np.zeros((QUANTITIES, PROBES), np.float32),
        link_of=np.full(len(sources.floor), -1, np.int32),
    )
