"""Speed and memory, beside peers: `make bench`, or `python -m benchmarks.speed NAME..` for some of it."""
