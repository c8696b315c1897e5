"""Measures speed and memory, and compares them with other libraries: `make bench`, or `python -m benchmarks.speed`.

`table` lists every measurement with its target, and `__main__` runs those that are named. `update` times one filter
update, `stages` the pipeline with no broker, `serving` a live `serve`, `cluster` the bridge and workers, `publishing`
the MQTT framing, `overload` a starved process, and `day` a day's growth of memory. They share `loads` for simulated
input, `programs` to start and feed processes, and `measuring` to compare CPU times.
"""
