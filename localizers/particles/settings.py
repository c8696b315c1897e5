from typing import NamedTuple


class TrackerSettings(NamedTuple):
    particles: int = 1000
    max_links: int = 24
    start_rate: float = 0.1
    stop_rate: float = 0.05
    turn_rate: float = 0.1
    pace_rate: float = 0.03
    min_speed: float = 0.15
    max_speed: float = 1.7
    speed_noise: float = 0.15
    speed_floor: float = 0.03
    jitter_m: float = 0.05
    collision: float = 0.5
    inside: float = 0.5
    leak: float = 0.02
    noise_db: float = 5.0
    survey_noise_db: float = 4.5
    dof: float = 5.0
    weight: float = 0.7
    repeat_corr: float = 0.3
    level_sd: float = 3.0
    level_walk: float = 0.1
    level_temper: float = 0.3
    level_bonus: float = 1.0
    power: float = 0.0
    lost_drift: float = 0.5
    lost_at: float = 6.0
    spread_scale: float = 1.5
    sys_db: float = 2.0
    resample_below: float = 0.6
    min_ess: float = 0.05
