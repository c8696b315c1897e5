"""Names the part of a radio model that the stages' state depends on, so that a checkpoint can tell another model."""

import hashlib

import numpy as np

from localizers.radio_model import RadioModel


def model_digest(model: RadioModel) -> bytes:
    """Return a hash of the anchors' path loss and tiles.

    Devices' levels and the calibration's fits are relative to those. No saved state is relative to the radio map.
    """
    sources, digest = model.sources, hashlib.blake2b(digest_size=8)
    lines = (sources.level_db, sources.exponent, sources.surveyed_as_emitter)
    for array in (*lines, sources.tile, sources.tile_place, sources.tile_shape, sources.cells):
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.digest()
