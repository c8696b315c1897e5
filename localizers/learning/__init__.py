"""Fits maps to walks whose places are estimates rather than ground truth.

`labels` defines a labelled walk. For anchors, `stays` tabulates the walks, `residuals` compares them with a model, and
`anchor_maps` fits what is left. `radio_maps` and `grounds` extend a survey's maps. `misfit` scores a model on walks,
`judgement` decides from those scores, and `coverage` measures how much of the floor they reach. Nothing here is a
kernel, so a change needs no compilation.
"""
