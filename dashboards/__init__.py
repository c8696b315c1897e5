"""What people look at."""

import aisleway.compatibility  # noqa: F401  # Keeps the names of earlier releases working.
