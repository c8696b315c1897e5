"""The default tracker: a particle filter in numba kernels.

`tracker` holds the arrays and calls `update`, which takes each device through four steps: `propagation` predicts,
`measurement` weighs, `estimation` reports a place with its `accuracy`, and `resampling` renews the cloud or hands it to
`recovery`. Links with anchors are weighed by `likelihood`, net of what `link_memory` has already counted, and scans by
`on_map`. `radio` holds what calibration has learned of the site. `hindsight` smooths whole recordings.
"""
