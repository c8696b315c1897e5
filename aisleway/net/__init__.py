"""Addresses, ports and credentials for the network connections that Aisleway opens and accepts.

`broker` parses an MQTT broker's URL and connects to it, and `ports` opens listening sockets. `credentials` reads
secrets from the environment and keeps them out of messages. Aisleway's own servers use `passwords` to check logins and
`certificates` to offer TLS.
"""
