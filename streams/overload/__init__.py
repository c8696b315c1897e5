"""Keeps a driver's lag bounded when input arrives faster than it can be processed.

`detection` picks an overload level from the driver's lag and load. The first levels degrade the track stage, as its
`degradation` module defines: fewer particles, then fewer positions. At the levels above those, `shedding` drops a
random part of the input.
"""
