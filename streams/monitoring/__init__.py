"""Shows an operator how a running process is doing.

`metrics` serves /metrics to Prometheus. `problem_log` logs unusable input at a limited rate. `watched_thread` passes
the exception of a background thread to the thread that supervises it.
"""
