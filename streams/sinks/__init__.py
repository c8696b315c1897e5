"""The history: outputs into InfluxDB, by way of a spool on disk."""
