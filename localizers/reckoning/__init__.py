"""Dead reckoning: a phone's motion sensors in, steps with a length and a heading out."""
