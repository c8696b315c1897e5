"""Real servers and Aisleway's own processes on loopback, for the tests and the benchmarks alike."""
