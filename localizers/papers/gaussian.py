"""The Gaussian belief of the papers' Kalman filters, with its predict and update steps."""

import numpy as np
from msgspec import Struct

from aisleway.arrays import F64
from localizers.papers.method import step_variances

_STANDING_M2 = 0.01
"""The process noise that is added in every tick, in m².

A trolley moves a phone with no steps, so the filter must never become too certain to follow readings.
"""


class Gaussian(Struct):
    """A Gaussian belief about a position: its mean `place` and its covariance."""

    place: F64
    covariance: F64

    def walk(self, moves: F64, lengths: F64, noise_m: float) -> None:
        """Predict from one tick's steps: x = x + u, P = P + Q."""
        self.place = self.place + moves.sum(axis=0)
        self.covariance = self.covariance + (step_variances(moves, lengths, noise_m).sum() + _STANDING_M2) * np.eye(2)

    def update(self, innovation: F64, slopes: F64, noise: F64) -> None:
        """Update with a measurement whose Jacobian H is `slopes` and whose covariance R is `noise`.

        K = P Hᵀ (H P Hᵀ + R)⁻¹, x = x + K (z − H x), P = (I − K H) P.
        """
        gain = self.covariance @ slopes.T @ np.linalg.inv(slopes @ self.covariance @ slopes.T + noise)
        self.place = self.place + gain @ innovation
        self.covariance = (np.eye(2) - gain @ slopes) @ self.covariance
