"""Smoothing of whole recordings: estimate each position from the readings after it as well as those before.

A recording is run twice. In the first pass, `smoother` runs the particle filter and writes its revised estimates to the
store in `tracks`. In the second, `playback` answers from that store. `offline_pass` holds what both passes share.
"""
