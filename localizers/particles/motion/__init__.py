"""The motion models, which move particles between ticks.

`step_model` moves them by a phone's detected steps, and `velocity_model` by their own velocities where no steps are
known. Both pass their moves through `obstacles`, which applies the floor plan. `stillness` infers from RSSI how much a
device moves, which sets how fast its particles go and how long its links' errors last.
"""
