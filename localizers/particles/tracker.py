"""The default tracker's memory, and its one kernel call a tick."""

import numpy as np

from aisleway.arrays import I32
from aisleway.site import Site
from localizers.free_space import build_free_space
from localizers.interface import Correction, Estimates, Observations
from localizers.particles.cloud import QUANTITIES
from localizers.particles.noise import make_noise
from localizers.particles.settings import TrackerSettings
from localizers.particles.update import DEVICE, update
from localizers.radio_model import RadioModel


class ParticleTracker:
    def __init__(self, site: Site, model: RadioModel, settings: TrackerSettings | None = None) -> None:
        self._settings = settings or TrackerSettings()
        self._model = model
        self._sources = model.sources
        self._space = build_free_space(site, model.sources)
        self._noise = make_noise(self._settings.particles)
        self._row_of = np.full(len(model.source_index), -1, np.int32)
        self._memory: dict[str, np.ndarray] = {
            "devices": np.zeros(0, DEVICE),
            "clouds": np.zeros((0, QUANTITIES, self._settings.particles), np.float32),
            "doubts": np.zeros((0, len(site.floors)), np.float32),
        }

    def start(self, slot: int, key: int) -> None:
        self._reserve(slot + 1)
        for array in self._memory.values():
            array[slot] = 0
        self._memory["devices"]["key"][slot] = key

    def step(self, observations: Observations) -> Estimates:
        count = len(observations.slots)
        estimates = Estimates(np.zeros(count, np.int32), *np.zeros((3, count), np.float32))
        m = self._memory
        update(
            observations.tick,
            observations.slots,
            observations.heard,
            m["devices"],
            m["clouds"],
            m["doubts"],
            self._sources,
            self._space,
            self._noise,
            self._settings,
            self._row_of,
            estimates,
        )
        return estimates

    def correct(self, correction: Correction) -> None:
        self._sources = self._model.corrected(correction)

    def save(self, slots: I32) -> dict[str, np.ndarray]:
        return {name: array[slots].view(np.uint8) for name, array in self._memory.items()}

    def restore(self, slots: I32, saved: dict[str, np.ndarray]) -> None:
        self._reserve(int(slots.max(initial=-1)) + 1)
        for name, array in self._memory.items():
            array[slots] = saved[name].view(array.dtype)

    def _reserve(self, slots: int) -> None:
        if slots > len(self._memory["devices"]):
            for name, array in self._memory.items():
                self._memory[name] = np.zeros((max(16, slots + slots // 2), *array.shape[1:]), array.dtype)
                self._memory[name][: len(array)] = array
