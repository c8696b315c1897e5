"""Estimates the cadence, in steps per second, with a bank of damped resonators: a Fourier transform that forgets.

In a trouser pocket one leg is felt more than the other, so the spectrum has lines at every multiple of half the
cadence, and the one at 1.5 times can be the strongest. The true line is recognised by having the others beside it.
"""

import numpy as np

from aisleway.arrays import F64
from localizers.kernel import kernel

RATE_HZ = 50
"""The uniform rate to which samples are interpolated, whatever the phone's own."""
USUAL_CADENCE_HZ = 1.8
RESONATORS = 96

_SPACING_HZ = 0.0625
_MEMORY_S = 2.0
_SLOWEST_HZ, _FASTEST_HZ = 1.1, 2.9
_LOG_SPREAD = 0.3
"""The standard deviation of ln(cadence) among walkers."""

_HZ = np.arange(RESONATORS) * _SPACING_HZ
_TURN = np.exp((2j * np.pi * _HZ - 1 / _MEMORY_S) / RATE_HZ)
"""The complex factor by which each resonator rotates and decays in one sample."""
_TURN_REAL, _TURN_IMAGINARY = _TURN.real.copy(), _TURN.imag.copy()
_PRIOR = np.exp(-0.5 * (np.log(np.maximum(_HZ, _SPACING_HZ) / USUAL_CADENCE_HZ) / _LOG_SPREAD) ** 2)


@kernel
def resonate(real: F64, imaginary: F64, sample: float) -> None:
    """Feed one sample to every resonator."""
    for i in range(RESONATORS):
        turned = real[i] * _TURN_REAL[i] - imaginary[i] * _TURN_IMAGINARY[i] + sample
        imaginary[i] = real[i] * _TURN_IMAGINARY[i] + imaginary[i] * _TURN_REAL[i]
        real[i] = turned


@kernel
def _amplitude(real: F64, imaginary: F64, line: int) -> float:
    """Return the amplitude of the signal at one resonator's frequency."""
    return float(np.sqrt(real[line] ** 2 + imaginary[line] ** 2)) * 2 / (RATE_HZ * _MEMORY_S)


@kernel
def strongest_cadence(real: F64, imaginary: F64) -> tuple[float, float, float]:
    """Return the likeliest cadence in Hz, the amplitude at that frequency, and the amplitude at 1.5 times it."""
    best, best_score = 0, -1.0
    for line in range(int(_SLOWEST_HZ / _SPACING_HZ), int(_FASTEST_HZ / _SPACING_HZ) + 1):
        harmonics = 0.0
        for halves in range(1, 5):
            harmonics += _amplitude(real, imaginary, (line * halves + 1) // 2)
        score = _PRIOR[line] * _amplitude(real, imaginary, line) * harmonics**2
        if score > best_score:
            best, best_score = line, score
    return best * _SPACING_HZ, _amplitude(real, imaginary, best), _amplitude(real, imaginary, (3 * best + 1) // 2)
