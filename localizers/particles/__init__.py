"""The default tracker: a particle filter in numba kernels, with one cloud of particles for each device.

`tracker` owns the arrays and calls `update`, which takes each device through `predict`, `weigh`, `estimate` and
`resample` in each tick. Those four steps draw on `motion` (the motion models), `measurement` (the likelihoods),
`estimation` (the position and its accuracy radius) and `recovery` (global localization), and all of them work on the
records in `state`. `settings` and `map_settings` hold the tuning constants, `retired` the ones that only release 0.1.0
used, and `radio` what calibration has learned of the site. `smoothing` runs the same filter over whole recordings.
"""
