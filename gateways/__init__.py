"""What sends: the agent, adverts, third-party formats, replay, recording and the simulator."""

import aisleway.compatibility  # noqa: F401  # Keeps the names of earlier releases working.
