"""How kernels are compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

f32 = np.float32
"""Wrap every constant in a kernel's loop: one bare Python float turns the whole expression into float64."""

ZERO = cast(int, np.int64(0))
"""As an argument, a bare 0 has a type of its own, for which the kernel would be compiled once more."""

_FAST_MATH = {"nnan", "ninf", "nsz"}
"""Only the liberties that change no rounding. With `reassoc` or `contract`, a kernel that has just been compiled and
the same kernel from the cache round differently, and a particle filter turns one last bit into another track."""
_OPTIONS = {"fastmath": _FAST_MATH, "error_model": "numpy", "nogil": True, "_nrt": False}
"""With no runtime a kernel cannot allocate, and so counts no references. That is most of the code that numba would
otherwise compile, and run, for each array in a record that is passed on."""


def _sources_digest() -> str:
    """The papers' methods and the list of methods hold no kernel, and no kernel reads them."""
    package = Path(__file__).parent
    sources = sorted(set(package.rglob("*.py")) - {*package.glob("papers/*.py"), package / "methods.py"})
    return hashlib.blake2b(b"".join(source.read_bytes() for source in sources), digest_size=4).hexdigest()


_DIGEST = _sources_digest()


def kernel(function: F) -> F:
    """Compile a function that other kernels call. It is cached as a part of them."""
    return cast(F, numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function))


def inline_kernel(function: F) -> F:
    """Paste a function into the kernels that call it."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


def view_kernel(function: F) -> F:
    """Compile a function that returns a view of an array, which only one with the runtime may."""
    return cast(F, numba.njit(no_cfunc_wrapper=True, **_OPTIONS | {"_nrt": True})(function))


def entry_kernel(function: F) -> F:
    """Compile a function that Python calls, and cache it on disk.

    numba renews a cache only when the function's own file changes, so the name carries a digest of all of them.
    """
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(F, numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function))
    except RuntimeError:  # No folder can be written, so each start compiles.
        return kernel(function)
