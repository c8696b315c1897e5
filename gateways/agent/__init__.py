"""The gateway agent (`aisleway gateway`), which scans for Bluetooth adverts and publishes them as readings.

`agent` wires the parts together. `watchdog` keeps a `radio` scanning, for which `radio_factory` picks `bumble_radio` or
`bleak_radio`. `listener` turns the adverts into readings, `batches` groups them, and `uploader` publishes them over
`connection` or spools them to disk. `advert_schedule` chooses what the agent itself advertises, and `health` and
`systemd` report its state. The agent runs on a Raspberry Pi, so nothing here may import numpy or anything that is built
on it.
"""
