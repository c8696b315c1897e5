"""The mathematics: radio models, filters and scoring. No network, no clock, no global random state."""

import aisleway.compatibility  # noqa: F401  # Keeps the names of earlier releases working.
