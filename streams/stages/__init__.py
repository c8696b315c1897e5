"""The three processing stages, which turn one site's messages into positions and events.

`ingest` decodes messages into batches of readings, `track` locates the devices of one shard, and `site` does the work
that needs all shards at once. `records` defines what passes between them, and `tally` the keys under which they count
what became of each input. A stage takes records and the time, returns records, does no I/O, and can be saved and
restored, so every driver gets the same results from it. It can also adopt another radio model between two ticks, and
`model_digest` tells whether its state must then be carried over.
"""
