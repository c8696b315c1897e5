"""Simulates devices that move through a site, and generates the messages that they cause together with the truth.

`store` builds a site. `shoppers`, `staff_and_trolleys` and `standing` generate walks (`paths`) on its aisle graph
(`navigation`). `simulation` runs them second by second: `crowd` samples where each device is, `radio` computes the
readings with the kernel in `propagation` and the fixed tables in `environment`, `senders` batches them into scans, and
`motion_sensors` adds phones' IMU messages. `shelf_move` changes the layout during a run, and `liars` adds devices that
make up their readings. `files` saves the result, and `live` publishes it. `settings` holds the constants, and `hashing`
makes each device's random numbers independent of the other devices.
"""
