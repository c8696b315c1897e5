"""Connects `serve` and the bridge to an MQTT broker.

`connection` runs the thread that owns the client. It puts incoming messages and watermarks into the `inbox`, and
publishes what the driver has put into the `outbox`. `framing` batches the packets underneath paho-mqtt. For the bridge,
`acknowledgements` holds each PUBACK back until Kafka has the message.
"""
