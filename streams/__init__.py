"""The stages, and the runners that drive them."""
