"""The default localizer, which owns the devices' particles and runs the filter's kernel on them in each tick."""

import os
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np

from aisleway.arrays import F32, I32
from aisleway.site.records import Site
from localizers.calibration.correction import Corrector
from localizers.interface import Correction, Estimates, Observations
from localizers.particles.map_settings import MapSettings
from localizers.particles.radio import apply_correction
from localizers.particles.settings import TrackerSettings
from localizers.particles.state.cloud import LEVEL
from localizers.particles.state.device import Memory, empty_memory
from localizers.particles.state.migration import from_version_1
from localizers.particles.state.trace import Trace, empty_trace
from localizers.particles.state.workspace import copy_scratch, make_workspace
from localizers.particles.update import update
from localizers.radio_model import RadioModel

_THREADS = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 4)
_MIN_DEVICES_PER_THREAD = 250
"""The fewest devices that are worth a thread. Fewer take under some 10 ms, so another core would gain little."""
_LEARNED_LASTING_SHARE = 0.7
"""The share of a walker's lasting variance that remains on a relabelled map. A survey leaves a tenth, but a learned map
keeps the errors that its labels had in common."""
_THREAD_POOL = ThreadPoolExecutor(3, "tracker")
_NO_TRACE = empty_trace(0, 0)
_NO_SLOTS = np.empty(0, np.int32)
_BY_PARTICLE = ("clouds", "strides", "lags")
_BY_DEVICE = [name for name in Memory._fields if name not in _BY_PARTICLE]
_STORED_AS = {"cusum": "doubts"}
"""The key in a checkpoint of each field of `Memory` that is not stored under its own name."""


class ParticleTracker:
    """The default `Localizer`: a particle filter for each device.

    A tick is one kernel call, or one for each of up to four threads if there are many devices.
    """

    def __init__(
        self,
        site: Site,
        model: RadioModel,
        settings: TrackerSettings | None = None,
        map_settings: MapSettings | None = None,
    ) -> None:
        settings = settings or TrackerSettings()
        if model.sources.surveyed.any():  # With fewer, a cloud can settle on the wrong one of a survey's patches.
            settings = settings._replace(fewest_particles=settings.particles)
        if model.is_relabelled:
            settings = settings._replace(lasting_share=_LEARNED_LASTING_SHARE * settings.lasting_share)
        self._settings = settings
        self._work = make_workspace(site, model, settings, map_settings)
        self._corrector = Corrector(model, self._work.space)
        self._uncorrected = model.sources
        self._migrated = _NO_SLOTS
        self._memory = empty_memory(0, settings.particles, len(site.floors))
        self._scratches: list[dict[str, Any]] = []
        if model.correction:
            self.correct(model.correction)

    def start(self, slot: int, key: int) -> None:
        """Clear a slot for a new device, whose random numbers derive from `key`."""
        self._reserve(slot + 1)
        for name in _BY_DEVICE:
            getattr(self._memory, name)[slot] = 0
        self._memory.devices["key"][slot] = key

    def step(self, observations: Observations) -> Estimates:
        """Run one tick of the filter for the observed devices, and return their estimates."""
        return self.traced_step(observations, _NO_TRACE)

    def traced_step(self, observations: Observations, trace: Trace) -> Estimates:
        """Do as `step` does, and record the particles and their parents in `trace` for the smoother."""
        count, self._migrated = len(observations.slots), _NO_SLOTS
        estimates = Estimates(np.zeros(count, np.int32), *np.zeros((3, count), np.float32))
        threads = max(min(_THREADS, count // _MIN_DEVICES_PER_THREAD), 1)
        self._scratches += [copy_scratch(self._work) for _ in range(len(self._scratches) + 1, threads)]
        own, *others = pairwise(count * part // threads for part in range(threads + 1))
        futures = [
            _THREAD_POOL.submit(
                update, observations, *rows, self._memory, self._work._replace(**scratch), estimates, trace
            )
            for rows, scratch in zip(others, self._scratches, strict=False)
        ]
        update(observations, *own, self._memory, self._work, estimates, trace)
        for future in futures:
            future.result()
        return estimates

    def levels(self, slots: I32) -> F32:
        """Return each device's estimated level: by how many dB its links with anchors exceed -59 dBm at 1 m."""
        return np.asarray(self._memory.devices["level_db"][slots] + self._work.radio.level_at_1_m_db, np.float32)

    def correct(self, correction: Correction) -> None:
        """Apply a correction from calibration to the radio model, in place of any earlier one."""
        sources, radio = apply_correction(self._corrector, self._uncorrected, correction)
        self._work = self._work._replace(sources=sources, radio=radio)
        if len(self._migrated):  # Their levels were saved as offsets from the corrected model.
            self._memory.devices["level_db"][self._migrated] += radio.level_db
            self._memory.clouds[self._migrated, LEVEL] += radio.level_db
            self._migrated = _NO_SLOTS

    def ease(self, share: float) -> None:
        """Use only this share of the particles, to save time under overload. Clouds adapt when they are resampled."""
        full = self._settings
        reduced = full._replace(
            particles=int(share * full.particles),
            fewest_particles=int(share * full.fewest_particles),
        )
        self._work = self._work._replace(settings=reduced)

    def save(self, slots: I32) -> dict[str, np.ndarray]:
        """Return the exact state of the devices in these slots, as arrays for a checkpoint."""
        saved = {_STORED_AS.get(name, name): getattr(self._memory, name)[slots].view(np.uint8) for name in _BY_DEVICE}
        for name in _BY_PARTICLE:
            saved[name] = np.concatenate([getattr(self._memory, name)[:0], *self._in_use(name, slots)], axis=None)
        return saved

    def restore(self, slots: I32, saved: dict[str, np.ndarray]) -> None:
        """Load what `save` returned into these slots. Arrays of checkpoint version 1 are migrated first."""
        self._reserve(int(slots.max(initial=-1)) + 1)
        if "link_memory" not in saved:
            saved, self._migrated = from_version_1(saved), slots
        for name in _BY_DEVICE:
            array = getattr(self._memory, name)
            array[slots] = saved[_STORED_AS.get(name, name)].view(array.dtype)
        for name in _BY_PARTICLE:
            start = 0
            for rows in self._in_use(name, slots):
                rows[:] = saved[name][start : start + rows.size].reshape(rows.shape)
                start += rows.size

    def _in_use(self, name: str, slots: I32) -> list[F32]:
        """Return views of the part of a per-particle array that each of these devices uses."""
        array, devices = getattr(self._memory, name), self._memory.devices
        if name != "clouds":
            slots = slots[devices["has_steps" if name == "strides" else "remembered_readings"][slots] > 0]
        return [array[slot, :, :count] for slot, count in zip(slots.tolist(), devices["count"][slots], strict=True)]

    def _reserve(self, slots: int) -> None:
        """Grow the arrays to hold at least this many slots.

        They grow in place, so that no second copy is ever held. Only `strides` is allocated anew, since resizing would
        write zeros to its untouched pages and so make them take memory.
        """
        memory = self._memory
        if slots > len(memory.devices):
            size = slots + slots // 64 + 16
            strides = np.zeros((size, *memory.strides.shape[1:]), np.float32)
            for slot in np.flatnonzero(memory.devices["has_steps"]).tolist():
                strides[slot] = memory.strides[slot]
            for name in (*_BY_DEVICE, "clouds", "lags"):
                array = getattr(memory, name)
                array.resize((size, *array.shape[1:]), refcheck=False)
            self._memory = memory._replace(strides=strides)
