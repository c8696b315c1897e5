"""Applies what self-calibration has learned to a localizer's radio model."""

from functools import cached_property

import numpy as np

from localizers.detection_map import build_detection_map
from localizers.free_space import FreeSpace
from localizers.interface import Correction
from localizers.obstruction import obstruction_step_db, with_obstruction_tiles
from localizers.radio_model import RadioModel, Sources, has_tiles


class Corrector:
    """Makes corrected copies of one model's sources. The model itself is never changed."""

    def __init__(self, model: RadioModel, space: FreeSpace) -> None:
        self._model = model
        self._space = space

    @cached_property
    def _obstructed(self) -> Sources:
        """The sources with obstruction tiles, which are traced only once a correction has a loss in obstacles."""
        return with_obstruction_tiles(self._model.sources, self._space)

    def corrected(self, correction: Correction) -> Sources:
        """Return the sources with this correction applied, and with a detection map if it says which anchors listen."""
        sources = self._obstructed if correction.obstacle_db_per_m else self._model.sources
        level_db, exponent, trusted = sources.level_db.copy(), sources.exponent.copy(), sources.trusted.copy()
        rows = np.array([self._model.source_index.get(name, -1) for name in correction.anchors], np.intp)
        known = rows >= 0
        level_db[rows[known]] += np.column_stack((correction.receiver_db, correction.emitter_db))[known]
        exponent[rows[known]] += correction.exponent_change[known]
        trusted[rows[known]] = correction.trusted[known]
        obstruction_db = obstruction_step_db(correction.obstacle_db_per_m)
        step_db = np.where(has_tiles(self._model.sources), sources.tile_step_db, obstruction_db)
        sources = sources._replace(
            level_db=level_db, exponent=exponent, trusted=trusted, tile_step_db=step_db.astype(np.float32)
        )
        if correction.listens is None:
            return sources
        listens = np.zeros_like(trusted)
        listens[rows[known]] = correction.listens[known]
        listens &= trusted & ~sources.surveyed
        if not listens.any():
            return sources
        devices_receive = correction.radio is not None and correction.radio.devices_receive
        as_receivers = sources._replace(level_db=level_db[:, ::-1].copy()) if devices_receive else sources
        return sources._replace(
            detection_map=build_detection_map(as_receivers, self._space, listens, correction.sensitivity_db)
        )
