"""Runs real servers and Aisleway's own processes on loopback, for the tests and the benchmarks.

`servers` has the `Server` base class, Mosquitto, and the functions that find programs and ports. `cluster_servers` adds
Kafka, InfluxDB and VictoriaMetrics. `processes` runs the `aisleway` command, with an MQTT client to talk to it.
`install-servers.sh` installs the programs that they need.
"""
