"""Translates the messages of other makers' gateways and apps into Aisleway's own records, with no I/O.

`interface` defines a format and its translator. `routing` lists the formats, and finds each message's format and site.
`espresense`, `ingics`, `minew`, `open_mqtt_gateway` and `ruuvi` each read one maker's gateways on top of
`gateway_format`, and `node_gains` corrects ESPresense's RSSI. `statuses` reads whether gateways are online.
`sensor_logger` reads a phone app, with `sensor_logger_records` for decoding and `phone_motion` for its motion sensors.
"""
