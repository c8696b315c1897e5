"""Turns ingest's batches into a bounded sample of walks that holds no device's id. It does no I/O and reads no clock.

`sampler` joins the parts, within the bounds in `limits`. For each shard, `recorder` records the devices that
`selection` picks, each into an `open_walk`. `retention` decides which finished walks stay, `emitters` which of their
readings may be kept, and `anchor_links` keeps the latest readings between anchors.
"""

from streams.learning.sampling.limits import SampleLimits
from streams.learning.sampling.sampler import WalkSampler

__all__ = ["SampleLimits", "WalkSampler"]
