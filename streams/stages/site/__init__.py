"""The site stage does the work that needs the reports of all of a site's shards together.

Start with `stage.py`, which follows a tick through the other files. `calibration` corrects the radio model from the
readings between anchors, which `link_window` averages, and `device_calibration` learns from devices' readings.
`anchor_health` raises events about silent and misplaced anchors. `encounters` finds devices that are near each other,
with distances from `peer_ranging`. The stage then runs `streams.analytics`, and `fleet_status` sums up each anchor's
active faults.
"""
