"""Learns a site's radio parameters with no survey.

Readings between anchors (`links`) are fitted by `pooled` or `regression`, and `misplacement` searches them for anchors
that are out of place. The devices' own readings are averaged into `snapshots`, to which `blind` fits the same terms
without knowing where the devices were; `posterior` is its expectation step. `correction` applies the result to a model.
"""
