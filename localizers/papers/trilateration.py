"""The `trilateration` method, which is the baseline of Hou and Arslan."""

from typing import ClassVar

from localizers.papers.method import Count, DeviceState, DeviceTick, Fix, Method, MethodSettings, Positive
from localizers.papers.ranging import mean_links, multilaterate, on_floor, radio_variance, update_window


class TrilaterationSettings(MethodSettings, frozen=True):
    """The settings of the `trilateration` method."""

    window_s: Positive = 3.0
    anchors: Count = 6
    """How many of the strongest anchors are used."""


class Trilateration(Method[TrilaterationSettings, DeviceState]):
    """Locates a device by weighted least squares on the ranges in its window of readings, with no motion model."""

    settings_kind, device_kind = TrilaterationSettings, DeviceState
    grid: ClassVar = {"window_s": (1, 2, 3, 5), "anchors": (3, 4, 6, 8, 12)}

    def locate(self, device: DeviceState, now: DeviceTick) -> Fix | None:
        update_window(device, now.heard, now.t - self.settings.window_s, self.sources)
        window = on_floor(device.window, self.sources, device.floor)
        if not len(window.t):
            return None
        links = mean_links(window, self.sources).strongest(self.settings.anchors)
        place = multilaterate(links)
        # Fitting two coordinates shrinks the residuals, so the variance is scaled up to make up for it.
        hidden = (len(links.rssi) + 1) / max(len(links.rssi) - 1, 1)
        return Fix(device.floor, place[0], place[1], hidden * radio_variance(links, place))
