"""Delivers positions, events and analytics to other services.

`interface` defines the `Sink` protocol. `influx` is the InfluxDB sink: it formats points with `line_protocol`, spools
them on disk, and sends them through `influx_api` to an `influx_address`. `influx_erasure` deletes points again, and
`erasure` removes a device from both InfluxDB and the embedded history. `omlox` and `home_assistant` are relays, which
republish outputs over MQTT in another system's format; `relays` creates them by name.
"""
