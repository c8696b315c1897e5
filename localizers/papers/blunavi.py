"""The `blunavi` method: an extended Kalman filter of steps and ranges near beacons, and a Wi-Fi vote elsewhere.

It follows Sewell and others, "Indoor Localization for Mobile Devices Using Bluetooth Low Energy Beacons and Wi-Fi
Access Points".
"""

from typing import ClassVar

import numpy as np

from localizers.papers.fingerprint_index import FingerprintIndex
from localizers.papers.gaussian import Gaussian
from localizers.papers.method import (
    DeviceState,
    DeviceTick,
    Fix,
    Method,
    MethodSettings,
    NotApplicableError,
    Positive,
    vote_floor,
)
from localizers.papers.ranging import RangingLinks, mean_links, multilaterate, on_floor, radio_variance, update_window

_WINDOW_S = 3.0


class BluNaviSettings(MethodSettings, frozen=True):
    """The settings of the `blunavi` method. The paper gives a value only for `noise_db`."""

    noise_db: Positive = 4.11
    """The standard deviation of the RSSI, as in the paper."""
    step_noise_m: Positive = 0.25
    sight_m: Positive = 15.0
    """The range, estimated from the RSSI, beyond which an anchor is taken to be out of sight."""
    vote_within_db: Positive = 5.0


class BluNaviState(DeviceState):
    """One device's state in the `blunavi` method. Its belief is None until it is first located on its floor."""

    belief: Gaussian | None = None


def update_by_ranges(belief: Gaussian, links: RangingLinks, noise_db: float) -> None:
    """Update a belief with ranges to anchors, by equations 6 to 9, linearized at the predicted position.

    By equation 2, a noise of σ dB at distance d is d σ ln 10 / 10n metres.
    """
    distances, ranges = links.distances_m(belief.place[None])[0], links.ranges_m()
    noise_m = np.maximum(distances, ranges) * noise_db * np.log(10) / (10 * links.exponent)
    belief.update(ranges - distances, (belief.place - links.places) / distances[:, None], np.diag(noise_m**2))


class BluNavi(Method[BluNaviSettings, BluNaviState]):
    """Locates a device by its steps and its ranges to anchors, or by a Wi-Fi vote when no anchor is in sight."""

    settings_kind, device_kind = BluNaviSettings, BluNaviState
    needs_steps, needs_anchors, uses_map = True, False, True
    grid: ClassVar = {"noise_db": (4.11, 6, 9), "step_noise_m": (0.1, 0.25, 0.5), "vote_within_db": (3, 5, 8)}

    def prepare(self) -> None:
        fingerprints = self.model.fingerprints
        index = FingerprintIndex(self.site, self.model, fingerprints) if fingerprints else None
        self._index = index if index and index.has_wifi else None
        if not self.site.anchors and not self._index:
            raise NotApplicableError(self.name, "anchors at known places, or the model of a survey that heard Wi-Fi")

    def locate(self, device: BluNaviState, now: DeviceTick) -> Fix | None:
        settings, sources = self.settings, self.sources
        of_anchors = now.heard.take(np.flatnonzero(now.heard.source < len(self.site.anchors)))
        if update_window(device, of_anchors, now.t - _WINDOW_S, sources):
            device.belief = None
        if device.belief:
            device.belief.walk(*self.moves(now, device.floor), settings.step_noise_m)
        recent = mean_links(on_floor(device.window, sources, device.floor), sources).strongest()
        if not (recent.ranges_m() <= settings.sight_m).any() and (vote := self._vote(device, now)):
            return vote
        if device.belief is None:
            if not len(recent.source):
                return None
            place = multilaterate(recent)
            device.belief = Gaussian(place, radio_variance(recent, place) * np.eye(2))
        elif len((links := mean_links(on_floor(of_anchors, sources, device.floor), sources).strongest()).source):
            in_sight = max(int((links.ranges_m() <= settings.sight_m).sum()), 1)
            update_by_ranges(device.belief, links.strongest(in_sight), settings.noise_db)
        place = device.belief.place
        lasting = radio_variance(recent, place) if len(recent.source) else 0.0
        return Fix(device.floor, place[0], place[1], np.trace(device.belief.covariance) + lasting)

    def _vote(self, device: BluNaviState, now: DeviceTick) -> Fix | None:
        """Return the winner of the Wi-Fi vote (algorithm 2), if any, and restart the filter from there."""
        if not self._index or not self.model.wifi[now.heard.source].any():
            return None
        vote = self._index.most_voted(*now.heard.means(), self.settings.vote_within_db)
        if vote:
            vote_floor(device, vote.floor)
        if not vote or vote.floor != device.floor:
            return None
        device.belief = Gaussian(np.array(vote[1:3]), vote.variance / 2 * np.eye(2))
        return vote
