"""Measures Aisleway's accuracy and speed for the manual, in runs that are too long for the tests.

Most modules are programs, run as `python -m benchmarks.NAME`, and `speed` is a package of them. The others supply
inputs, which the tests use too: `scenes` simulates buildings, `recorded` loads and scores real recordings,
`phone_pairs`, `paper_experiments` and `changing_store` build special scenes, `true_visits` gives the truth for the
analytics, and `virtual_radio` stands in for Bluetooth hardware.
"""
