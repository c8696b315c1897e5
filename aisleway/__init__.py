"""The vocabulary that every package shares: ids, topics, messages, sites and recordings."""

from aisleway import compatibility  # noqa: F401  # Keeps the names of earlier releases working.
