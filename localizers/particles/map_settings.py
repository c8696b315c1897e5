"""The tuning constants for scans on a radio map that `TrackerSettings` does not hold."""

from typing import NamedTuple


class MapSettings(NamedTuple):
    most_gain_db: float = 15.0
    """No phone is taken to hear more than this much louder or weaker than the surveyor's."""
