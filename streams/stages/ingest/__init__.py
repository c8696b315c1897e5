"""The ingest stage turns one site's MQTT messages into batches of readings, one batch per tick and shard.

Start with `stage.py`, which follows a message through the other files. `decoding` parses it, within its sender's
`rate_limit`. `clocks` corrects its times, and `backlog` finds its tick if it waited in a queue. `senders` remembers who
sent it, and `identity` which emitter ids that sender has claimed. When the tick closes, `classification` decides which
device and anchor each reading is about, looking ids up in `emitters`. On the side, `fleet_health` raises events about
gateways and batteries, `diagnostics` counts what became of each input, and `state` is what a checkpoint holds.
"""
