"""Prepares what a long-running command needs when it starts.

`sites` loads the sites and checks that they can share a process. `warm_up` compiles the tracker before the first tick.
`demo_history` gives the demo some hours of history to show.
"""
