"""The vocabulary that every package shares: ids, topics, messages, sites and recordings."""
