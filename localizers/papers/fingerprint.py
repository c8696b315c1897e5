"""The `fingerprint` method, which matches a moving average of the RSSI to the nearest surveyed fingerprint.

It follows sections 3.1 and 3.3 of the paper on iBeacon fingerprints and dead reckoning.
"""

from typing import ClassVar, TypeVar

import numpy as np

from localizers.papers.fingerprint_index import NO_SURVEY, FingerprintIndex
from localizers.papers.method import (
    Count,
    DeviceState,
    DeviceTick,
    Fix,
    Method,
    MethodSettings,
    NotApplicableError,
    Positive,
)
from localizers.papers.survey_fingerprints import NO_DIRECTION, nearest_direction


class FingerprintSettings(MethodSettings, frozen=True):
    """The settings of fingerprint matching."""

    window_s: Positive = 3.0
    neighbours: Count = 1
    """How many of the nearest fingerprints are averaged. The paper uses one."""


class FingerprintState(DeviceState):
    """One device's state in fingerprint matching, which adds the direction that it faces."""

    direction: int = NO_DIRECTION
    """The direction of the device's last step, as one of four, or `NO_DIRECTION`."""


S = TypeVar("S", bound=FingerprintSettings)
D = TypeVar("D", bound=FingerprintState)


class FingerprintMethod(Method[S, D]):
    """The base class of the methods that match readings against a survey's fingerprints."""

    needs_anchors, uses_map = False, True

    def prepare(self) -> None:
        if self.model.fingerprints is None:
            raise NotApplicableError(self.name, NO_SURVEY)
        self._index = FingerprintIndex(self.site, self.model, self.model.fingerprints)

    def match(self, device: D, now: DeviceTick) -> Fix | None:
        """Update the device's window and direction, and return the best match, or None if there is no new one."""
        device.window = device.window.joined(now.heard).since(now.t - self.settings.window_s)
        if device.fix:
            moves = self.moves(now, device.fix.floor)[0]
            if len(moves := moves[np.any(moves, axis=1)]):
                device.direction = int(nearest_direction(*moves[-1]))
        if not len(now.heard.t) or not len(device.window.t):
            return None
        return self._index.nearest(*device.window.means(), device.direction, self.settings.neighbours)


class Fingerprint(FingerprintMethod[FingerprintSettings, FingerprintState]):
    """Locates a device at its best-matching fingerprint, with no filter."""

    settings_kind, device_kind = FingerprintSettings, FingerprintState
    grid: ClassVar = {"window_s": (1, 2, 3, 5), "neighbours": (1, 3, 5, 8)}

    def locate(self, device: FingerprintState, now: DeviceTick) -> Fix | None:
        return self.match(device, now)
