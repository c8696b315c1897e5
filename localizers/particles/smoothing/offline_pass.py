"""The base class of the two passes that smooth a recording."""

import numpy as np

from aisleway.arrays import I32


class OfflinePass:
    """The part of a `Localizer` that both smoothing passes share: each slot's device key, and no checkpoints."""

    def __init__(self) -> None:
        self._keys: dict[int, int] = {}

    def ease(self, share: float) -> None:
        """Ignore a request to spend less effort, since a recording has no deadline."""

    def save(self, slots: I32) -> dict[str, np.ndarray]:
        raise TypeError("smoothing needs a whole recording, so it has no checkpoints")

    def restore(self, slots: I32, saved: dict[str, np.ndarray]) -> None:
        raise TypeError("smoothing needs a whole recording, so it has no checkpoints")
