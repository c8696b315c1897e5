"""The records and arrays that the particle filter's kernels work on.

`cloud` lays out a device's particles, and `device` and `map_state` all else that lasts from tick to tick; `migration`
reads an older layout of those. `links` holds one tick's merged readings, `noise` the random numbers, and `trace` the
ancestry for the smoother. `workspace` bundles the site's model, the settings and the scratch space for a kernel call.
"""
