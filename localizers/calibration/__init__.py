"""Learn the radio from readings between anchors, with no survey."""
