"""How kernels are compiled, and the two functions that LLVM cannot vectorise from the maths library."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

f32 = np.float32
"""Wrap every constant in a kernel's loop: one bare Python float turns the whole expression into float64."""


def _sources_digest() -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.blake2b(b"".join(source.read_bytes() for source in sources), digest_size=4).hexdigest()


_DIGEST = _sources_digest()
_OPTIONS = {"fastmath": True, "error_model": "numpy", "nogil": True}


def kernel(function: F) -> F:
    """Compile a function that other kernels call. It is cached as a part of them."""
    return cast(F, numba.njit(**_OPTIONS)(function))


def entry_kernel(function: F) -> F:
    """Compile a function that Python calls, and cache it on disk.

    numba renews a cache only when the function's own file changes, so the name carries a digest of all of them.
    """
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # No folder can be written, so each start compiles.
        return kernel(function)


@kernel
def fast_log(value: np.float32) -> np.float32:
    """ln(value) within 2e-4, for a positive value: the float's exponent, plus a polynomial of its mantissa."""
    bits = f32(value).view(np.int32)
    mantissa = np.int32((bits & 0x007FFFFF) | 0x3F800000).view(np.float32) - f32(1)
    series = mantissa * (
        f32(0.997449) + mantissa * (f32(-0.471284) + mantissa * (f32(0.225685) + mantissa * f32(-0.058753)))
    )
    return f32(f32(np.int32((bits >> 23) - 127)) * f32(0.6931472) + series)


@kernel
def fast_exp(value: np.float32) -> np.float32:
    """exp(value) within 0.02%, for a value of at most 0. Below -80 it stays at exp(-80), so it is never zero."""
    power = max(value, f32(-80)) * f32(1.442695) + f32(127)
    whole = np.int32(power)
    part = power - f32(whole)
    series = f32(1) + part * (f32(0.695834) + part * (f32(0.225067) + part * f32(0.079024)))
    return f32(np.int32(whole << 23).view(np.float32) * series)
