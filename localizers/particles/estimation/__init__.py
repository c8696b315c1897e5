"""The position and the accuracy radius that are reported for a weighted cloud.

`accuracy` gives the radius of a device that links locate, and widens it where `jackknife` finds that the links
contradict each other. `map_estimate` gives both position and radius for a device that scans on a radio map locate.
"""
