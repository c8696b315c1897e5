"""The measurement models, which say how well a position explains what was heard.

`likelihood` weighs particles by links with anchors. It counts only what is new in them, which `link_memory` works out
with the earlier positions in `lags`. `probes` weighs trial positions by links alone. `scans` compares a scan with each
cell of the radio map, and `scan_weighing` applies the result to a cloud. `partners` weighs by an encounter.
"""
