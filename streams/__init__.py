"""The stages, and the runners that drive them."""

import aisleway.compatibility  # noqa: F401  # Keeps the names of earlier releases working.
