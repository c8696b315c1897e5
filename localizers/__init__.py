"""The mathematics: radio models, filters and scoring. No network, no clock, no global random state."""
