"""What sends: replay, recording and the simulator."""
