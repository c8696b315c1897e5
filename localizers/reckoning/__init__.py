"""Pedestrian dead reckoning: turns a phone's motion samples into steps, each with a length and a heading.

`pedometer` is the entry point, and keeps all its state in the record that `gait` defines. For each sample, `attitude`
tracks the phone's orientation and `step_detector` looks for a step, with a filter that `cadence` tunes. `heading` and
`step_length` then give the step its direction and its length.
"""
