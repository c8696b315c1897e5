"""Implements the localization methods of five papers in plain numpy, for comparison with the default tracker.

`method` is the base class, which steps one device at a time. The methods are in `proximity` and `graph_filter`
(Dickinson and others), `trilateration` and `markov` (Hou and Arslan), `fingerprint` and `kalman` (the paper on iBeacon
fingerprints and dead reckoning), `collaborative` (Qiu, Lin and Tseng) and `blunavi` (Sewell and others). They share
`ranging` for path loss, `aisles` for the aisle graph, `clouds` for particles, `gaussian` for Kalman filters, and
`survey_fingerprints` and `fingerprint_index` to build and search fingerprints. docs/understand/methods.md says where
each method departs from its paper.
"""
