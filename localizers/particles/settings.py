"""The tuning constants of the default tracker. What differs between buildings is learned, and is not here."""

from typing import Any, NamedTuple, Self

from localizers.particles.retired import RELEASED_ORDER, RETIRED, warn_retired, without_retired


class _Settings(NamedTuple):
    particles: int = 1000
    """For a fresh cloud, and for a device with steps or on a surveyed map. Four times as many gain nothing."""
    fewest_particles: int = 512
    """Any other cloud has this many once it is resampled. With 384 the office loses up to 3%."""
    max_links: int = 24
    """The strongest ones of a tick. In a hall with 400 beacons, half as many lose 30%."""
    resample_below: float = 0.6
    """The effective share of particles under which the cloud is resampled."""

    start_rate: float = 0.2
    """Per second, as are the rates below."""
    stop_rate: float = 0.005
    frozen_start_rate: float = 0.02
    """While the readings repeat themselves, which multipath lets them do only when the device stands."""
    frozen_stop_rate: float = 0.5
    turn_rate: float = 0.05
    """Particles turn into any direction at this rate, and as often take a new pace. Obstacles force other turns."""
    min_speed_m_s: float = 0.35
    """A browsing shopper. Anything slower is stopping and starting."""
    max_speed_m_s: float = 1.7
    """A brisk walk."""
    speed_noise: float = 0.08
    """How much the velocity drifts in a second, as a share of the speed."""
    jitter_m: float = 0.05
    """Keeps the copies of a standing particle apart. In a cloud with fewer than `particles`, each must cover more."""

    stepless_start_rate: float = 0.04
    """For a phone that takes no steps, and so moves only on a trolley or an escalator."""
    stepless_stop_rate: float = 0.03

    scale_spread: float = 0.05
    """How far a walker's steps may be from their estimated length, as a share."""
    scale_drift: float = 0.006
    """This and the next three are for one step."""
    bias_drift: float = 0.02
    """In radians, as is `bias_spread`."""
    step_jitter_m: float = 0.17
    swerve_rate: float = 0.005
    """The share of particles that take any heading bias, where the heading is read from the gait."""
    astray_share: float = 0.02
    """The share that start with any, so that a wrong compass or a floor's wrong bearing is found out."""
    bias_spread: float = 0.12
    """Of the heading of a phone that is held ahead."""
    gait_looseness: float = 3.0
    """How much worse the heading is where it is read from the gait."""
    step_leak: float = 0.25
    step_collision_cost: float = 2.5
    """As `leak` and `collision_cost`. Steps say more surely than a guess that the way was through an obstacle."""
    unwalked_cost: float = 0.12
    """For a step well away from where the survey went: surveyors walk where people do."""

    field_weight: float = 0.11
    """What a step's magnetic field is worth, in independent measurements."""
    field_noise_ut: float = 2.0
    """This is the noise of a step's field about the map."""

    scan_weight: tuple[float, float] = (1.4, 2.1)
    """For BLE and Wi-Fi, this is how steeply a full scan's likelihood falls with its misfit."""
    half_scan: tuple[float, float] = (6.0, 6.0)
    """This is the number of emitters at which a scan earns half of `scan_weight`."""
    free_gain: float = 0.5
    """The share of a scan's excess in dB that is put down to the phone and how it is held."""
    map_error_m: float = 3.9
    """This much error lasts for each unit of a scan's misfit, on a surveyed path."""

    collision_cost: float = 1.0
    """A particle loses this log weight for walking into an obstacle, since people walk along aisles. It loses as much
    for each second inside one, where it may rightly be if the plan is wrong."""
    leak: float = 0.02
    """The share of blocked moves that go ahead all the same, so that a wall that is not there cannot trap the cloud."""

    noise_db: float = 6.0
    """The spread of the part of a reading's error that does not last, in a site with 4 dB of shadowing. It is scaled
    to each site's own shadowing, and is wider than the readings' scatter because part of that lasts for seconds."""
    repeat_correlation: float = 0.66
    """The correlation between readings of one link in one second."""
    fading_skew_per_db: float = 0.045
    """Multipath fades are deep and its peaks are low. This bends readings about their link's mean back to symmetry."""
    degrees_of_freedom: float = 8.0
    """The degrees of freedom of the Student-t whose tails forgive a body in the way."""
    floor_loss_spread_db: float = 6.0
    """How much a slab's loss differs from link to link, with stairwells, voids and ducts."""
    surveyed_lasting_share: float = 0.04
    """The share of the shadowing's variance that lasts for a walker where a survey has mapped the anchor."""
    nearer_db: float = 1.8
    """With no survey, each link of a walking device counts as this much evidence of being near its source. People
    walk among the anchors rather than along the outer walls. A device that stands is not drawn inward."""
    audience_weight: float = 0.7
    """The power of `localizers.detection_map` in the likelihood. It is under 1, as silence has other causes too."""

    walking_drift_db2: float = 2.3
    """At this drift of its links, a device's particles move at their full speed. `stillness` defines drift."""
    creeping_drift_db2: float = 0.5
    """At this drift it is sure that the device does not stand."""
    settling_s: float = 4.6
    """At this age a new device is half believed to be moving, if its links say so."""
    decorrelation_per_db2: float = 0.17
    """How far the links' lasting errors decorrelate between readings, for each dB² of drift."""
    surveyed_decorrelation_per_db2: float = 1.2
    """The same about a survey's map. What that leaves is multipath, which a much shorter move draws anew."""
    max_decorrelation_per_s: float = 0.55
    """This is a brisk walk, through shadowing that lasts for about 3 m."""
    shadowing_lasts_s: float = 120.0
    """Even at a stand the shadowing changes, as people and goods move."""

    level_spread_db: float = 6.0
    """How far a device's level may be from the one that it had, if it is lost."""
    level_drift_db: float = 0.05
    """Per √s: a battery runs down, a phone goes into a pocket."""

    partner_weight: float = 2.0
    """How tightly a device follows a better located one. Their shared error is counted in `accuracy`, not here."""

    lost_every_s: int = 3
    """How often fresh guesses are tried while there is no doubt of the cloud."""
    lost_margin: float = 0.5
    """By how much fresh guesses must beat the cloud, in log likelihood a second, to count against it."""
    lost_after: float = 6.0
    """The sum of that at which the cloud is scattered again. One second adds at most half of it."""
    floor_reluctance: float = 2.0
    """Each change of floor adds this to the margin of the next, for some minutes. Floors that tie then do not flap."""

    frozen_slack: float = 0.85
    """While the device stands, a change of less than this share of the cloud's spread mostly goes unreported, so that
    the dot does not tremble."""

    radius_per_spread: float = 1.1
    """The accuracy radius for each metre of lasting error."""
    lasting_share: float = 0.8
    """The lasting variance of a walking device, as a multiple of the ambiguity that `accuracy` measures."""
    frozen_lasting_share: float = 3.0
    """This is added while the device stands, since even its multipath then lasts."""
    jackknife_margin: float = 1.7
    """With no survey, links contradict each other where the jackknife's variance is over this many times the
    posterior's. Below that is chance."""
    jackknife_share: float = 2.5
    """The lasting variance grows by this many times the excess."""
    unheard_drift_m_s: float = 0.4
    """How fast the lasting error grows while nothing is heard."""


class TrackerSettings(_Settings):
    """The tracker's settings. Those that earlier releases had are still accepted, with a warning, and do nothing."""

    __slots__ = ()

    def __new__(cls, *values: Any, **named: Any) -> Self:
        # Pickle and numba pass exactly today's fields. Any other call by position follows the released order.
        if 0 < len(values) <= len(RELEASED_ORDER) and len(values) != len(cls._fields):
            return cls(**dict(zip(RELEASED_ORDER, values, strict=False)), **named)
        return super().__new__(cls, *values, **without_retired(named))

    def _replace(self, **named: Any) -> Self:
        return super()._replace(**without_retired(named))

    def __getattr__(self, name: str) -> Any:
        if name not in RETIRED:
            raise AttributeError(f"TrackerSettings has no setting {name!r}")
        warn_retired(name, stacklevel=3)
        return RETIRED[name]
