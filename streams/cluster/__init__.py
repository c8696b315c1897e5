"""The stages on Kafka. A bridge runs ingest; Faust workers run the rest.

MQTT ─► bridge ─batches─► track ─reports─► site ─guidance─► track;   track, site ─outputs─► bridge ─► MQTT
"""
