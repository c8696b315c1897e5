"""The `kalman` method, which fuses fingerprint matches with steps and corrects the result near an anchor.

It follows sections 3.4 and 3.5 of the paper on iBeacon fingerprints and dead reckoning.
"""

from typing import ClassVar

import numpy as np

from aisleway.arrays import F64
from localizers.papers.fingerprint import FingerprintMethod, FingerprintSettings, FingerprintState
from localizers.papers.gaussian import Gaussian
from localizers.papers.method import DeviceTick, Fix, Positive, Switch, vote_floor
from localizers.papers.ranging import mean_links, on_floor

_LASTING_SHARE = 0.5
"""The fraction of the squared disagreement between matches and track that is added to the variance.

Wrong matches come in runs, so either may be at fault.
"""


class KalmanSettings(FingerprintSettings, frozen=True):
    """The settings of the `kalman` method. The paper gives neither noise (Q and R), but does give the rest."""

    step_noise_m: Positive = 0.25
    print_noise_m: Positive = 3.0
    """The standard deviation of a fingerprint match on each axis."""
    correction: Switch = 1
    still_s: Positive = 6.0
    near_m: Positive = 3.0


class KalmanState(FingerprintState):
    """One device's state in the `kalman` method: its belief, the tick of its last step, and how far off its matches
    are.
    """

    belief: Gaussian | None = None
    stepped: int = 0
    disagreement_m2: float = 0.0


def pulled_within(place: F64, anchor: F64, range_m: float) -> F64:
    """Return the place, moved toward the anchor onto the circle of radius `range_m` if it lies outside it."""
    away_m = float(np.hypot(*(place - anchor)))
    return anchor + (place - anchor) * range_m / away_m if away_m > range_m else place


class Kalman(FingerprintMethod[KalmanSettings, KalmanState]):
    """Locates a device with a Kalman filter that predicts by steps and updates by fingerprint matches."""

    settings_kind, device_kind, needs_steps = KalmanSettings, KalmanState, True
    grid: ClassVar = {"neighbours": (1, 3, 8), "step_noise_m": (0.1, 0.25, 0.5), "print_noise_m": (1.5, 3, 6)}

    def locate(self, device: KalmanState, now: DeviceTick) -> Fix | None:
        settings, match = self.settings, self.match(device, now)
        if len(now.steps) or not device.stepped:
            device.stepped = now.t
        noise = settings.print_noise_m**2 * np.eye(2)
        if match and vote_floor(device, match.floor):
            device.belief, device.disagreement_m2, match = Gaussian(np.array(match[1:3]), noise), match.variance, None
        elif device.belief:
            device.belief.walk(*self.moves(now, device.floor), settings.step_noise_m)
        if (belief := device.belief) is None:
            return None
        if match and match.floor == device.floor:
            innovation = np.array(match[1:3]) - belief.place
            device.disagreement_m2 += 0.2 * (float(innovation @ innovation) - device.disagreement_m2)
            belief.update(innovation, np.eye(2), noise)
        if settings.correction and now.t - device.stepped >= settings.still_s:
            self._correct(device, belief)
        variance = np.trace(belief.covariance) + _LASTING_SHARE * device.disagreement_m2
        return Fix(device.floor, belief.place[0], belief.place[1], variance)

    def _correct(self, device: KalmanState, belief: Gaussian) -> None:
        """Apply the paper's distance-based correction: pull the belief within range of a near anchor."""
        window = device.window.take(np.flatnonzero(device.window.source < len(self.site.anchors)))
        link = mean_links(on_floor(window, self.sources, device.floor), self.sources).strongest(1)
        if len(link.source) and link.ranges_m()[0] < self.settings.near_m:
            belief.place = pulled_within(belief.place, link.places[0], link.horizontal_ranges_m()[0])
