"""What sends: the agent, adverts, third-party formats, replay, recording and the simulator."""
