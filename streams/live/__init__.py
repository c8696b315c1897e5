"""Wires up `aisleway serve`, which runs everything in one process.

`service` starts, watches and stops the components that `options` asks for, and `api` offers it to Python programs.
`runner` is the thread that feeds the MQTT inbox through each site's pipeline to the sinks, and `checkpoints` keeps the
pipelines' state on disk. `web_ports` and `phones` open the HTTP ports, and `access` holds the passwords and TLS
settings. `http_push` accepts Sensor Logger's posts, and `phone_surveys` chooses the messages that a phone's survey
records. `learning` improves the sites' models meanwhile, and like the checkpoints it works in the `quiet_phase` of each
second.
"""
