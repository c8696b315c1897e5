"""Every tuning constant of the default tracker. Each was checked on real walks and on simulated sites."""

from typing import NamedTuple


class TrackerSettings(NamedTuple):
    particles: int = 1000
    """For a wide cloud, and for a device with steps or on a surveyed map. Four times as many gain nothing."""
    particles_per_m2: float = 100.0
    """Of any other cloud's variance. As in KLD sampling, the count follows the area that the cloud covers."""
    fewest_particles: int = 512
    """With 384 the office loses up to 3%, and the simulated store 2%."""
    max_links: int = 24
    """The strongest ones of a tick. In a hall with 400 beacons, half as many lose 30%."""
    resample_below: float = 0.6
    """The effective share of particles under which the cloud is resampled."""

    start_rate: float = 0.2
    """Per second, as are the rates below."""
    stop_rate: float = 0.01
    frozen_start_rate: float = 0.02
    """While the readings repeat themselves, which multipath lets them do only when the device stands."""
    frozen_stop_rate: float = 0.5
    turn_rate: float = 0.05
    """Into any direction. Obstacles force the other turns."""
    pace_rate: float = 0.03
    min_speed_m_s: float = 0.2
    """A browsing shopper. Anything slower is stopping and starting."""
    max_speed_m_s: float = 1.7
    """A brisk walk."""
    speed_noise: float = 0.12
    """How much the velocity drifts in a second, as a share of the speed."""
    jitter_m: float = 0.08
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
    unwalked_cost: float = 0.06
    """For a step well away from where the survey went: surveyors walk where people do."""

    field_weight: float = 0.08
    """What a step's magnetic field is worth, in independent measurements."""
    field_noise_ut: float = 2.0
    field_bias_ut: float = 2.0
    field_drift_ut: float = 0.07
    """A step's noise about the map; the spread of the magnetometer's bias; and its drift in a step."""

    scan_weight: tuple[float, float] = (1.4, 2.1)
    """For BLE and Wi-Fi, this is how steeply a full scan's likelihood falls with its misfit."""
    half_scan: tuple[float, float] = (6.0, 6.0)
    """This is the number of emitters at which a scan earns half of `scan_weight`."""
    free_gain: float = 0.75
    """The share of a scan's excess in dB that is put down to the phone and how it is held."""
    map_error_m: float = 3.9
    """This much error lasts for each unit of a scan's misfit, on a surveyed path."""

    collision_cost: float = 1.0
    """Log weight that a particle loses for walking into an obstacle: people walk along aisles, not into shelves."""
    inside_cost: float = 0.8
    """And for each second inside one, where it may rightly be if the plan is wrong."""
    leak: float = 0.02
    """The share of blocked moves that go ahead all the same, so that a wall that is not there cannot trap the cloud."""

    noise_db: float = 5.0
    """The scale of a reading about plain path loss."""
    fading_db: float = 4.5
    """And about a surveyed map, where the map is sure."""
    degrees_of_freedom: float = 12.0
    """Of the Student-t, whose tails forgive a body in the way."""
    fading_skew_per_db: float = 0.02
    """Multipath fades are deep and its peaks are low. This bends residuals about a map back to symmetry."""
    reading_weight: float = 0.7
    """What a reading is worth, in independent readings: its error is partly that of the seconds before."""
    repeat_correlation: float = 0.4
    """Between readings of one link in one second."""
    steady_spread_db: float = 2.7
    steady_weight: float = 0.35
    """With no survey, a link whose last readings spread less than that is worth this share. Hou and Arslan take it to
    be out of sight; what helps is to trust it less, since its error lasts. A further loss makes the tracker worse."""
    nearer_db: float = 2.0
    """With no survey, each link is taken as this much evidence of being near its source. Obstacles only ever weaken a
    signal and weak ones go unheard; and a free level would otherwise explain flat readings by a place far outside."""
    audience_weight: float = 0.5
    """Where the gateways' sensitivity is known, `localizers.audience` replaces that. Its full weight would push devices
    into corners: silence lasts as its causes do, and is not new evidence each second."""

    level_spread_db: float = 4.0
    """How far a device's level may be from the first guess at it."""
    level_drift_db: float = 0.05
    """Per √s: a battery runs down, a phone goes into a pocket."""
    level_weight: float = 0.3
    """A further factor on `reading_weight` for the level, which must be learned more slowly than the place."""

    partner_weight: float = 2.0
    """How tightly a device follows a better located one. Their shared error is counted in `accuracy`, not here."""

    lost_every_s: int = 3
    """How often fresh guesses are tried while there is no doubt of the cloud."""
    lost_surprise: float = 0.5
    """They are tried at once when the cloud's log likelihood of a link has fallen by this much since the last time."""
    lost_margin: float = 0.5
    """By how much fresh guesses must beat the cloud, in log likelihood a second, to count against it."""
    lost_after: float = 6.0
    """The sum of that at which the cloud is scattered again. One second adds at most half of it."""
    floor_reluctance: float = 2.0
    """Each change of floor adds this to the margin of the next, for some minutes. Floors that tie then do not flap."""

    slack: float = 0.25
    """A change of less than this share of the cloud's spread mostly goes unreported, so the dot does not tremble."""
    frozen_slack: float = 1.0
    """Added while the device stands."""

    radius_per_spread: float = 1.1
    """A round Gaussian would need 1.52, but `reading_weight` keeps the cloud wider than its errors."""
    lasting_share: float = 1.5
    """How much of the links' squared misfit counts as lasting error, which the cloud's spread does not show."""
    surveyed_lasting_share: float = 0.1
    """A map has taken out most of what lasts."""
    frozen_lasting_share: float = 3.5
    """Added while the device stands, since even its fading then lasts."""
    lasting_per_spread: float = 4.0
    """The most that the lasting variance of a moving device can be, as a multiple of the cloud's."""
    unheard_drift_m_s: float = 0.4
    """How fast the lasting error grows while nothing is heard."""
