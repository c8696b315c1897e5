"""Tracker settings and constants that release 0.1.0 offered and the filter does not use, so that old code still
runs."""

import warnings
from typing import Any

RETIRED: dict[str, float | tuple[float, float]] = {
    "elsewhere_margin": 1.0,
    "fading_db": 4.5,
    "far_steepness": 0.2,
    "field_bias_ut": 2.0,
    "field_drift_ut": 0.07,
    "first_scan": 2.2,
    "floor_weight": (0.7, 2.4),
    "gain_rate": 0.06,
    "inside_cost": 0.8,
    "lasting_per_spread": 4.0,
    "least_misfit": (0.4, 0.015),
    "level_weight": 0.3,
    "lost_surprise": 0.5,
    "pace_rate": 0.03,
    "particles_per_m2": 100.0,
    "reading_weight": 0.7,
    "slack": 0.25,
    "steady_spread_db": 2.7,
    "steady_weight": 0.35,
    "unknown_appeal": 0.3,
    "usual_misfit": (1.3, 0.4),
}
"""The retired settings, each with the default that it had in release 0.1.0."""

RELEASED_ORDER = """
    particles particles_per_m2 fewest_particles max_links resample_below start_rate stop_rate frozen_start_rate
    frozen_stop_rate turn_rate pace_rate min_speed_m_s max_speed_m_s speed_noise jitter_m stepless_start_rate
    stepless_stop_rate scale_spread scale_drift bias_drift step_jitter_m swerve_rate astray_share bias_spread
    gait_looseness step_leak step_collision_cost unwalked_cost field_weight field_noise_ut field_bias_ut
    field_drift_ut scan_weight half_scan first_scan least_misfit usual_misfit unknown_appeal gain_rate
    elsewhere_margin floor_weight far_steepness free_gain map_error_m collision_cost inside_cost leak noise_db
    fading_db degrees_of_freedom fading_skew_per_db reading_weight repeat_correlation steady_spread_db steady_weight
    nearer_db detection_weight level_spread_db level_drift_db level_weight partner_weight lost_every_s lost_surprise
    lost_margin lost_after floor_reluctance slack frozen_slack radius_per_spread lasting_share
    surveyed_lasting_share frozen_lasting_share lasting_per_spread unheard_drift_m_s
""".split()  # noqa: SIM905
"""The order in which release 0.1.0 took its settings by position."""

UP_BIAS, ACROSS_BIAS = 2, 3
"""The rows of a version 1 checkpoint's strides that hold the magnetometer's bias, which the tracker does not use."""


def warn_retired(name: str, stacklevel: int) -> None:
    """Warn that a retired setting has no effect."""
    warnings.warn(f"the tracker no longer has the setting {name}, so it does nothing", DeprecationWarning, stacklevel)


def without_retired(named: dict[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments without the retired settings, and warn of each one that is dropped."""
    for name in sorted(named.keys() & RETIRED.keys()):
        warn_retired(name, stacklevel=4)
    return {name: value for name, value in named.items() if name not in RETIRED}
