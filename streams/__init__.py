"""Turns a site's stream of MQTT messages into positions, events and analytics, live or from recordings.

The processing is in `stages` and `analytics`, which do no I/O; `pipeline` joins them in memory for one site. The
drivers run those same stages: `offline` from recordings, `live` for `aisleway serve`, and `cluster` on Kafka. They
share `mqtt`, `broker`, `sinks`, `overload`, `monitoring`, `startup` and `mapped_emitters`. `commands` holds the command
line of each driver.
"""

import aisleway.compatibility  # noqa: F401  # Keeps the names of earlier releases working.
