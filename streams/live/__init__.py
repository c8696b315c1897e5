"""The embedded runner: the clock, the sockets and the threads around the stages."""
