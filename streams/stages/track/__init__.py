"""The track stage turns batches of readings into positions, for one shard of a site's devices.

Start with `stage.py`, which follows a tick through the other files. `duplicates` drops readings that came twice,
`steps` turns phones' motion into steps, and `roster` decides which devices are tracked. The localizer then updates them
all in one call. For the site stage, `sampling` picks readings to calibrate from, and `device_levels` keeps each
device's learned signal level. `degradation` lists how work is cut under overload. To change models, `prepared` builds
the new localizer, and `carry_over` says what of each track it inherits.
"""
