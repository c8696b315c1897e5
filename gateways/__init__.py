"""Everything on the sending side of the broker: real gateways, their message formats, and stand-ins for them.

`adverts` encodes and decodes Bluetooth adverts. `agent`, the gateway program for a Raspberry Pi, and `formats`, which
translates other makers' messages for the ingest stage, both build on it. `simulator` generates messages without
hardware. `recorder` saves a broker's messages, and `time_shift` and `publisher` replay them. `commands` puts these on
the command line, and uses `signals` to stop cleanly.
"""

import aisleway.compatibility  # noqa: F401  # Keeps the names of earlier releases working.
