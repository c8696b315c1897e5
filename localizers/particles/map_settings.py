"""The tuning constants for scans on a radio map, other than those in `TrackerSettings`."""

from typing import NamedTuple


class MapSettings(NamedTuple):
    """The constants with which scans are weighed on a radio map, test for a lost cloud and set the accuracy radius.

    A scan's misfit is defined in `measurement.scans`. The map's uncertainty at a place is ln of its variance there, as
    a multiple of its variance on a surveyed path.
    """

    error_lasts_m: float = 10.0
    """The distance walked after which a scan counts as wholly new evidence. Nearer scans share the map's errors."""
    error_lasts_s: float = 20.0
    """The time after which a scan counts as wholly new evidence, even if the device has not moved."""
    uncertainty_widening: float = 0.22
    """The share by which the log likelihood is flattened for each unit of the map's uncertainty, since errors are
    larger where the map is uncertain."""
    uncertainty_shadowing: float = 0.4
    """The share of the penalty for a weaker scan than expected that is waived for each unit of the map's uncertainty.
    Back corridors that nobody surveyed are screened from every emitter at once."""
    neutral_misfit: tuple[float, float] = (1.3, 0.9)
    """The misfit that is as likely on a surveyed path as away from one, for BLE and for Wi-Fi."""
    away_cost: float = 2.0
    """The prior log odds against a place far from the survey, since surveyors walk where people do."""
    away_m: float = 20.0
    """The distance from the survey at which half of `away_cost` applies."""

    lost_after: float = 5.0
    """The CUSUM threshold for scans, in log likelihood. The cloud is drawn anew when another floor, or another part of
    its own floor, has gained this much on it."""
    elsewhere_margin: float = 7.0
    """The handicap, in log likelihood, of the cloud's whole floor when it competes with the cloud. It is ln of the
    number of grid nodes among which the floor's likelihood is shared. A cloud that is right covers some fifty of them,
    so it has a lead of about 3."""
    cloud_bonus: float = 4.0
    """The log likelihood that is added to the cloud's when it competes with another floor. The sum stands for the
    cloud's whole floor if it is higher than that floor's own."""

    radius_per_spread: float = 1.15
    """The accuracy radius as a multiple of the root mean squared error, so that it holds nine errors in ten."""
    error_per_uncertainty: float = 0.65
    """The growth in ln of the lasting error for each unit of the map's uncertainty."""
    error_memory: float = 3.0
    """The number of independent scans over which the lasting error is averaged."""
