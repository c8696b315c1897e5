"""Settings of the tracker that release 0.1.0 had, and whose terms are gone. Code that names them keeps running."""

import warnings
from typing import Any

RETIRED: dict[str, float | tuple[float, float]] = {
    "elsewhere_margin": 1.0,
    "fading_db": 4.5,
    "far_steepness": 0.2,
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
"""Each has the default that it had then."""


def warn_retired(name: str, stacklevel: int) -> None:
    warnings.warn(f"the tracker no longer has the setting {name}, so it does nothing", DeprecationWarning, stacklevel)


def without_retired(named: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that still exist, and warn of each other one."""
    for name in sorted(named.keys() & RETIRED.keys()):
        warn_retired(name, stacklevel=4)
    return {name: value for name, value in named.items() if name not in RETIRED}
