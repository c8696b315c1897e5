"""Outputs for other services: InfluxDB, by way of a spool on disk, and omlox and Home Assistant, by way of MQTT."""
