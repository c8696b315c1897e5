"""The tuning constants for scans on a radio map that `TrackerSettings` does not hold."""

from typing import NamedTuple


class MapSettings(NamedTuple):
    error_lasts_m: float = 10.0
    error_lasts_s: float = 20.0
    """A scan is wholly new evidence only this far or this long after the last, since the map's errors last."""
    doubt_widening: float = 0.22
    """The likelihood is flatter by this share for each unit of the map's doubt, since errors are larger there."""
    doubt_shadowing: float = 0.4
    """For each unit of doubt, this much less is held against a place where a scan is weaker than expected. Back
    corridors that nobody surveyed are screened from every emitter at once."""
    neutral_misfit: tuple[float, float] = (1.3, 0.9)
    """For BLE and Wi-Fi, a misfit of this size is as likely on a surveyed path as away from one."""
    away_cost: float = 2.0
    away_m: float = 20.0
    """These are the log odds against a place far from the survey, and the distance at which half of them apply.
    Surveyors walk where people do."""

    lost_after: float = 5.0
    """The cloud is drawn anew when another floor, or another part of its own, has gained this much log likelihood."""
    elsewhere_margin: float = 7.0
    """This is ln of the number of grid nodes that the whole floor's likelihood is shared among when it competes with
    the cloud. A cloud that is right covers some fifty of them, so it has a lead of about 3."""
    cloud_bonus: float = 4.0
    """With this added, the cloud's likelihood stands for its floor's where that is higher."""

    radius_per_spread: float = 1.15
    """This many root mean squared errors hold the true place nine times in ten."""
    error_per_doubt: float = 0.65
    """The lasting error grows by e to this power with each unit of the map's doubt."""
    error_memory: float = 3.0
    """The lasting error is a running mean over this many independent scans."""
