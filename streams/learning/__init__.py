"""Learns a site's radio map from its devices' own walks, with no ground truth.

`sampling` records the `walks`, and `schedule` says when to learn. `learner` then runs the rounds: `playback` and
`labelling` locate the walks, and `candidates` fits maps to them, with the mathematics in `localizers.learning`.
`background` and `process` run it in a child process. `folder`, `sample_file`, `shelf` and `basis` keep the sample and
the learned models on disk.
"""
