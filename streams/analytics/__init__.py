"""Derives visits, occupancy, queues, heat maps and alerts from a site's positions.

`stage` runs once per tick, inside the site stage, and like it does no I/O. `areas` cuts the floors along the zones'
borders, and `devices` decides which area each device is in, after `border_bias` has corrected its position. `shelves`
names the shelf beside a stop, `zone_limits` raises alerts for full zones, and `totals` sums each quarter of an hour.
The tuning constants are in `settings`.
"""
