"""The default tracker's memory, and its one kernel call a tick."""

import numpy as np

from aisleway.arrays import I32
from aisleway.site import Site
from localizers.calibration.correction import Corrector
from localizers.interface import Correction, Estimates, Observations
from localizers.particles.device import Memory, empty_memory
from localizers.particles.settings import TrackerSettings
from localizers.particles.trace import Trace, empty_trace
from localizers.particles.update import update
from localizers.particles.workspace import make_workspace
from localizers.radio_model import RadioModel

_NO_TRACE = empty_trace(0, 0)
_ALWAYS_USED = [name for name in Memory._fields if name != "strides"]


class ParticleTracker:
    def __init__(self, site: Site, model: RadioModel, settings: TrackerSettings | None = None) -> None:
        settings = self._settings = settings or TrackerSettings()
        self._work = make_workspace(site, model, settings)
        self._corrector = Corrector(model, self._work.space)
        self._sizes = (settings.particles, len(site.floors))
        self._memory = empty_memory(0, *self._sizes)

    def start(self, slot: int, key: int) -> None:
        self._reserve(slot + 1)
        for name in _ALWAYS_USED:
            getattr(self._memory, name)[slot] = 0
        self._memory.devices["key"][slot] = key

    def step(self, observations: Observations) -> Estimates:
        return self.traced_step(observations, _NO_TRACE)

    def traced_step(self, observations: Observations, trace: Trace) -> Estimates:
        count = len(observations.slots)
        estimates = Estimates(np.zeros(count, np.int32), *np.zeros((3, count), np.float32))
        update(observations, self._memory, self._work, estimates, trace)
        return estimates

    def correct(self, correction: Correction) -> None:
        self._work = self._work._replace(sources=self._corrector.corrected(correction))

    def ease(self, share: float) -> None:
        usual = self._settings
        eased = usual._replace(
            particles=int(share * usual.particles),
            particles_per_m2=share * usual.particles_per_m2,
            fewest_particles=int(share * usual.fewest_particles),
        )
        self._work = self._work._replace(settings=eased)

    def save(self, slots: I32) -> dict[str, np.ndarray]:
        return {name: array[self._using(name, slots)].view(np.uint8) for name, array in self._memory._asdict().items()}

    def restore(self, slots: I32, saved: dict[str, np.ndarray]) -> None:
        self._reserve(int(slots.max(initial=-1)) + 1)
        for name, array in self._memory._asdict().items():
            array[self._using(name, slots)] = saved[name].view(array.dtype)

    def _using(self, name: str, slots: I32) -> I32:
        return slots if name in _ALWAYS_USED else slots[self._memory.devices["walks"][slots] > 0]

    def _reserve(self, slots: int) -> None:
        if slots > len(self._memory.devices):
            larger = empty_memory(max(16, slots + slots // 2), *self._sizes)
            for name, array in self._memory._asdict().items():
                used = self._using(name, np.arange(len(array), dtype=np.int32))
                getattr(larger, name)[used] = array[used]
            self._memory = larger
