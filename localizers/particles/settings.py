"""The tuning constants of the default tracker. What differs between buildings is learned, and is not here."""

from typing import Any, NamedTuple, Self

from localizers.particles.retired import RELEASED_ORDER, RETIRED, warn_retired, without_retired


class _Settings(NamedTuple):
    """The fields of `TrackerSettings`, with their defaults."""

    particles: int = 1000
    """The number of particles in a fresh cloud, and for a device with steps or on a surveyed map. Four times as many
    gain nothing."""
    fewest_particles: int = 512
    """The number of particles in any other cloud once it is resampled. With 384, errors in the office grow by up to
    3%."""
    max_links: int = 24
    """The most links of a device that are used in a tick; the strongest and nearest are kept. In a hall with 400
    beacons, half as many make errors 30% larger."""
    resample_below: float = 0.6
    """The effective sample size, as a share of the particles, below which the cloud is resampled."""

    start_rate: float = 0.2
    """The probability per second that a standing particle starts to move."""
    stop_rate: float = 0.005
    """The probability per second that a moving particle stops."""
    frozen_start_rate: float = 0.02
    """The value of `start_rate` while the readings repeat themselves, which multipath allows only at rest."""
    frozen_stop_rate: float = 0.5
    """The value of `stop_rate` while the readings repeat themselves."""
    turn_rate: float = 0.05
    """The probability per second that a particle turns to a random direction, and also that it takes a new speed.
    Obstacles force further turns."""
    min_speed_m_s: float = 0.35
    """The lowest speed of a moving particle, that of a browsing shopper. Anything slower is stopping and starting."""
    max_speed_m_s: float = 1.7
    """The highest speed of a particle, that of a brisk walk."""
    speed_noise: float = 0.08
    """The standard deviation of a velocity's change in one second, as a share of the speed."""
    jitter_m: float = 0.05
    """The noise that is added to each particle's position each second, to keep the copies of a standing one apart. It
    is scaled up in a cloud with fewer than `particles`, where each must cover more."""

    stepless_start_rate: float = 0.04
    """The value of `start_rate` for a phone that senses no steps, and so moves only on a trolley or an escalator."""
    stepless_stop_rate: float = 0.03
    """The value of `stop_rate` for a phone that senses no steps."""

    scale_spread: float = 0.05
    """The standard deviation of a walker's true step length, as a share of the estimated one."""
    scale_drift: float = 0.006
    """The standard deviation of the change in a particle's step scale with each step."""
    bias_drift: float = 0.02
    """The standard deviation of the change in a particle's heading bias with each step, in radians."""
    step_jitter_m: float = 0.17
    """The standard deviation of the noise that each step adds to a particle's position."""
    swerve_rate: float = 0.005
    """The share of particles that take a random heading bias with each step, where the heading is read from the gait.
    It lets the filter follow a phone that turns in a pocket."""
    astray_share: float = 0.02
    """The share of particles that start with a random heading bias, so that a wrong compass or a floor's wrong bearing
    is detected."""
    bias_spread: float = 0.12
    """The standard deviation of the heading bias of a phone that is held ahead, in radians."""
    gait_looseness: float = 3.0
    """The factor by which the heading bias is wider where the heading is read from the gait."""
    step_leak: float = 0.25
    """The value of `leak` for moves by steps. It is higher, since measured steps can show that the plan is wrong."""
    step_collision_cost: float = 2.5
    """The log weight that a particle loses for a move by steps into an obstacle, in place of `collision_cost`."""
    unwalked_cost: float = 0.12
    """The log weight that a particle loses for each step far from the survey, since surveyors walk where people do."""

    field_weight: float = 0.11
    """The number of independent measurements that one step's magnetic field counts as."""
    field_noise_ut: float = 2.0
    """The standard deviation of a step's magnetic field about the map, in µT."""

    scan_weight: tuple[float, float] = (1.4, 2.1)
    """The relative steepness with which a full scan's log likelihood falls with its misfit, for BLE and for Wi-Fi."""
    half_scan: tuple[float, float] = (6.0, 6.0)
    """The number of emitters at which a scan earns half of `scan_weight`, for BLE and for Wi-Fi."""
    free_gain: float = 0.5
    """The share of a scan's overall offset from the map, in dB, that is put down to the phone and how it is held."""
    map_error_m: float = 3.9
    """The lasting position error for each unit of a scan's misfit, on a surveyed path."""

    collision_cost: float = 1.0
    """The log weight that a particle loses for walking into an obstacle, since people walk along aisles. It loses as
    much for each second inside one, where it may rightly be if the plan is wrong."""
    leak: float = 0.02
    """The share of blocked moves that go ahead all the same, so that a wall that is not there cannot trap the cloud."""

    noise_db: float = 6.0
    """The standard deviation of the part of a reading's error that does not last, in a site with 4 dB of shadowing. It
    is scaled to each site's own shadowing, and is wider than the readings' scatter because part of that lasts for
    seconds."""
    repeat_correlation: float = 0.66
    """The correlation between the errors of one link's readings within one second."""
    fading_skew_per_db: float = 0.045
    """The coefficient of the quadratic term that makes readings symmetric about their link's mean. They are skewed
    because multipath fades are deep and its peaks are low."""
    degrees_of_freedom: float = 8.0
    """The degrees of freedom of the Student-t for a link's error, whose heavy tails allow for a body in the way."""
    floor_loss_spread_db: float = 6.0
    """The standard deviation of a floor slab's loss between links, which stairwells, voids and ducts cause."""
    surveyed_lasting_share: float = 0.04
    """The share of the shadowing's variance that lasts for a walker where a survey has mapped the anchor."""
    nearer_db: float = 1.8
    """The strength of the prior that draws a walking device toward the source of each link that no survey has mapped.
    People walk among the anchors rather than along the outer walls. A device that stands is not drawn inward."""
    detection_weight: float = 0.3
    """The exponent of the detection map's term in the likelihood; see `localizers.detection_map`. It is well under
    1, since a silence lasts from one second to the next, and the links' own likelihood is wider than the map assumes.
    More drags a device from open floor, such as the tills, into the shadow of shelves."""

    walking_drift_db2: float = 2.3
    """The drift of a device's links at which its particles move at full speed. `motion.stillness` defines drift."""
    creeping_drift_db2: float = 0.5
    """The drift of a device's links from which it is certain that the device does not stand."""
    settling_s: float = 4.6
    """The age at which a new device is half believed to be moving, if its links say that it is."""
    decorrelation_per_db2: float = 0.17
    """The fall in ln of the correlation of the links' lasting errors between readings, for each dB² of drift."""
    surveyed_decorrelation_per_db2: float = 1.2
    """The value of `decorrelation_per_db2` for links that a survey has mapped. The error that a map leaves is
    multipath, which decorrelates over a much shorter move."""
    max_decorrelation_per_s: float = 0.55
    """The fastest decorrelation of the lasting errors: that of a brisk walk through shadowing that lasts about 3 m."""
    shadowing_lasts_s: float = 120.0
    """The correlation time of a standing device's shadowing, which changes as people and goods move."""

    level_spread_db: float = 6.0
    """The standard deviation of a lost device's level about its last estimate."""
    level_drift_db: float = 0.05
    """The random walk of a device's level, in dB per √s, as when a battery runs down or a phone goes into a pocket."""

    partner_weight: float = 2.0
    """The weight of the likelihood that draws a device to a better located partner. Their shared error is counted in
    the accuracy radius, not here."""

    lost_every_s: int = 3
    """The interval of the lost test while nothing suggests that the cloud is lost."""
    lost_margin: float = 0.5
    """The CUSUM's allowance: the log likelihood per test by which fresh probes must beat the cloud to count."""
    lost_after: float = 6.0
    """The CUSUM's threshold, in log likelihood, at which the cloud is reinitialized. One second's links add at most
    half of it."""
    floor_reluctance: float = 2.0
    """The log likelihood that each change of floor adds to the margin for the next, fading over some minutes. This
    hysteresis keeps a device from flapping between floors that tie."""

    frozen_slack: float = 0.85
    """The share of the cloud's spread below which a standing device's change of position mostly goes unreported, so
    that its dot on a map does not tremble."""

    radius_per_spread: float = 1.1
    """The metres of accuracy radius for each metre of lasting error."""
    lasting_share: float = 0.45
    """The lasting variance of a walking device, as a multiple of the ambiguity that `estimation.accuracy` measures.
    It is raised where the links are few."""
    frozen_lasting_share: float = 3.0
    """The amount that is added to `lasting_share` while the device stands, since even its multipath then lasts."""
    jackknife_margin: float = 1.7
    """The ratio of the jackknife's variance to the posterior's above which unsurveyed links count as contradicting each
    other. A lower ratio arises by chance."""
    jackknife_share: float = 3.5
    """The lasting variance that is added for each m² of the jackknife's variance beyond `jackknife_margin`."""
    unheard_drift_m_s: float = 0.4
    """The rate at which the lasting error grows while nothing is heard of a moving device."""


class TrackerSettings(_Settings):
    """The tuning constants of the default tracker. Retired ones are accepted with a warning, and have no effect."""

    __slots__ = ()

    def __new__(cls, *values: Any, **named: Any) -> Self:
        # Pickle and numba pass exactly the current fields. Any other call by position follows the released order.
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
