"""Fits maps to walks whose places are estimates rather than ground truth."""
