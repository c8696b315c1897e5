"""Runs the embedded MQTT broker, which `serve` uses when it is given no other.

`embedded` opens the ports, and starts and watches a child process. `process` is that child's program, which runs
rumqttd. `proxy` runs in the child too, and adds TLS and WebSockets in front of rumqttd's plain port.
"""
