"""Turns readings and steps into positions: this package holds the radio models, the filters and the scoring.

`interface` defines the `Localizer` protocol, and `methods` builds a localizer by name: the default tracker in
`particles`, or a published method in `papers`. They read a `radio_model`, which `survey` fits with `residual_map` and
`mapping`, `survey_model` stores, and `calibration` corrects at run time. `free_space`, `obstruction`, `detection_map`
and `outlines` derive geometry from the site, `reckoning` finds steps in motion samples, and `scoring` compares
positions with the truth. `kernel`, `by_reference`, `vector_math` and `grids` support the code that numba compiles.
Nothing here uses the network, a clock or global random state.
"""

import aisleway.compatibility  # noqa: F401  # Keeps the names of earlier releases working.
