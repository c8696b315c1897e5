"""Builds maps from walked surveys: of emitters whose places nobody knows, and of the magnetic field.

`survey_paths` reconstructs where the surveyor walked. `survey_readings` groups the readings into scans and runs the
rest. `reference_points` averages the scans, `alignment` stacks the floors, `emitters` estimates where each emitter is,
and `fingerprints` combines those into each floor's radio map. `ground` maps the paths and the magnetic field. `stored`
defines the maps as a model file holds them, and `radio_map` turns them into arrays for the kernels.
"""
