"""Learns a site's radio map from its devices' own walks, with no ground truth."""
