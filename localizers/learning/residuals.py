"""Compares stays with what a radio model predicts, allowing for each walk's level and for readings that went unheard.

A link's readings are a Poisson process of normal values, of which those below the sensitivity are lost. The residual is
the derivative of that log likelihood by the predicted RSSI. Well above the sensitivity it is the plain difference, and
near it an anchor's silence counts against a prediction that it would have heard.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from aisleway.arrays import F32, F64, I32
from localizers.calibration.correction import Corrector
from localizers.free_space import FreeSpace
from localizers.interface import Correction, LearnedRadio
from localizers.learning.stays import Stays
from localizers.radio_model import FLOOR_LOSS_DB, STOREY_M, RadioModel, Sources, mapped_db
from localizers.survey_model import TILE_STEP_DB

_SCATTER_DB = 6.0
"""The standard deviation of readings about the model, as the detection map assumes it."""
_MAX_RESIDUAL_DB = 12.0
"""The limit on a residual, so that a body in the way or a made-up reading has only so much effect."""
_MAX_RATE = 3.0
"""The most that a link's readings in a stay count for, as a multiple of the usual number."""
_PRIOR_READINGS = 10.0
_LEVEL_ROUNDS = 3
_NO_SENSITIVITY_DB = -200.0


class Residuals(NamedTuple):
    """The evidence of each stay's links. The best change to a prediction is Σ `score` / Σ `information`."""

    score: F32
    information: F32
    """About 1 for a link that is heard at the usual rate, and 0 for one far below the sensitivity."""


class Prediction:
    """The RSSI that a corrected model predicts for a table of stays, with each walk's level fitted to its readings."""

    def __init__(self, model: RadioModel, space: FreeSpace, correction: Correction | None, stays: Stays) -> None:
        self.sources = sources = Corrector(model, space).corrected(correction) if correction else model.sources
        self._stays, anchor, floor = stays, stays.anchor, stays.floor[:, None]
        x, y = stays.places.T.astype(np.float32)[..., None]
        storeys = np.abs(sources.floor[anchor] - floor).astype(np.float32)
        radio = (correction and correction.radio) or LearnedRadio()
        is_mapped = sources.surveyed[anchor] & (sources.tile[anchor, floor] >= 0)
        self.rssi = sources.level_db[anchor, stays.device_received.astype(np.intp)[:, None]]
        self.rssi -= sources.exponent[anchor] * path_loss_db(sources, anchor, storeys, x, y)
        self.rssi -= storeys * np.where(is_mapped, FLOOR_LOSS_DB, radio.floor_loss_db)
        self.rssi += tile_db(sources, anchor, floor, x, y)
        is_heard = np.bincount(anchor.ravel(), stays.readings.ravel(), len(sources.floor)) > 0
        self.used = (is_heard & sources.trusted)[anchor]
        """Which links count. The silence of an anchor that is never heard says nothing."""
        # A survey's map is of the readings that arrived, so it needs no allowance for the others.
        known = correction is not None and correction.sensitivity_db < 0
        sensitivity_db = correction.sensitivity_db if correction and known else _NO_SENSITIVITY_DB
        self._sensitivity_db = np.where(is_mapped, _NO_SENSITIVITY_DB, sensitivity_db).astype(np.float32)
        self._readings = stays.readings * self.used
        self.rssi += self._by_walk(self._readings * (stays.rssi - self.rssi), self._readings)
        self._usual = np.ones_like(self.rssi)
        for _ in range(_LEVEL_ROUNDS):
            self.fit_levels()

    def fit_levels(self) -> None:
        """Refit each walk's level, and the number of readings that each link would have if all were strong enough."""
        stays, margin = self._stays, self._margin()
        exposure = (stays.seconds[:, None] * ndtr(margin) * self.used).astype(np.float32)
        rate = self._by_walk(self._readings, exposure)
        # Anchors differ in their rates too, which shows only where nearly every reading is strong enough.
        heard, expected = (
            np.bincount(stays.anchor.ravel(), (one * (margin > 1)).ravel()) + _PRIOR_READINGS
            for one in (self._readings, rate * exposure)
        )
        self._usual = (np.maximum(rate, 1e-3) * stays.seconds[:, None] * (heard / expected)[stays.anchor]).astype(
            np.float32
        )
        seconds = stays.seconds[:, None].astype(np.float32)
        self.rssi += self._by_walk(*(one * seconds for one in self.residuals()))

    def residuals(self) -> Residuals:
        """Return the evidence of every link against `rssi` as it now is."""
        margin = self._margin()
        density = _normal_density(margin) * self.used
        share = np.minimum(self._readings / self._usual, _MAX_RATE)
        difference = np.clip(self._stays.rssi - self.rssi, -_MAX_RESIDUAL_DB, _MAX_RESIDUAL_DB)
        return Residuals(share * difference - _SCATTER_DB * density, share + np.maximum(-margin * density, 0))

    def misfits_db(self, walks: int) -> F64:
        """Return each walk's mean absolute error in predicting the RSSI of the links that were heard, or NaN."""
        margin, heard = np.maximum(self._margin(), -4), self._readings > 0
        given_heard = np.maximum(self.rssi, self._sensitivity_db - 4 * _SCATTER_DB)
        given_heard += _SCATTER_DB * _normal_density(margin) / ndtr(margin)
        error_db = np.abs(self._stays.rssi - given_heard) + _SCATTER_DB * np.maximum(-margin - 1, 0)
        total, links = (np.bincount(self._stays.walk, one.sum(axis=1), walks) for one in (error_db * heard, heard))
        return np.asarray(total / np.where(links > 0, links, np.nan))

    def _margin(self) -> F32:
        """Return how far each prediction is above the sensitivity, in standard deviations."""
        return np.asarray(np.minimum((self.rssi - self._sensitivity_db) / np.float32(_SCATTER_DB), 8))

    def _by_walk(self, values: F32, weights: F32) -> F32:
        """Return Σ values / Σ weights over each walk, as a column with a row per stay."""
        total, weight = (np.bincount(self._stays.walk, one.sum(axis=1)) for one in (values, weights))
        return np.asarray((total / np.maximum(weight, 1e-3))[self._stays.walk, None], np.float32)


def path_loss_db(sources: Sources, anchor: I32, storeys: F32 | float, x: F32, y: F32) -> F32:
    """Return 10 × log10 of the distances between anchors and places. The arguments broadcast."""
    height_m = sources.height_m[anchor] + STOREY_M * storeys
    return np.asarray(5 * np.log10((x - sources.x[anchor]) ** 2 + (y - sources.y[anchor]) ** 2 + height_m**2))


def tile_db(sources: Sources, anchor: I32, floor: I32 | int, x: F32, y: F32) -> F32:
    """Return what the anchors' tiles of any kind add to the RSSI at some places. The arguments broadcast."""
    return np.asarray(
        mapped_db(sources, sources.tile[anchor, floor], x, y) * sources.tile_step_db[anchor] / TILE_STEP_DB
    )


def _normal_density(z: F32) -> F32:
    return np.asarray(np.exp(-0.5 * z * z) / np.float32(np.sqrt(2 * np.pi)))
