"""Runs the stages across processes, joined by Kafka topics.

MQTT ─► bridge ─batches─► track ─reports─► site ─guidance─► track;   track, site ─outputs─► bridge ─► MQTT

A `bridge` runs the ingest stage of each `bridged_site`, and publishes the outputs. A `worker` runs the track and site
stages: Faust `agents`, patched by `faust_fixes`, feed each `partition` its records. The `guidance` topic carries the
site stage's feedback.

A `learner` gives each `learning_site` the batches from its `batch_reader`, and stores better models in `model_topics`.
In the workers, `model_loader` fetches them, and `model_switch` makes all of a site's stages change over at one tick.

The processes share the rest: `process` supervises them, `kafka_address` and `layout` say where records go,
`serialization` and `chunks` encode them, `producer` sends them, and `checkpoint_store` keeps state in compacted topics.
"""
