"""The decorators that compile kernels, the package's numerical inner loops, with numba."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

f32 = np.float32
"""A cast for every constant in a kernel's loop. One bare Python float would turn the whole expression into float64."""

ZERO = cast(int, np.int64(0))
"""An int64 zero to pass to kernels. numba gives a literal 0 its own type, and would compile the kernel again for it."""

_FAST_MATH = {"nnan", "ninf", "nsz"}
"""The fast-math flags that change no rounding. With `reassoc` or `contract`, a freshly compiled kernel and the same
kernel from the cache round differently, and a particle filter turns one last bit into another track."""
_OPTIONS = {"fastmath": _FAST_MATH, "error_model": "numpy", "nogil": True, "_nrt": False}
"""The numba options of all kernels. Without numba's runtime (`_nrt`) a kernel cannot allocate, and so counts no
references. Counting is most of the code that numba would otherwise compile and run for each array in a record."""


def _sources_digest() -> str:
    """Return a hash of the package's source files, except those that no kernel depends on."""
    package = Path(__file__).parent
    unrelated = {*package.glob("papers/*.py"), *package.glob("learning/*.py"), package / "methods.py"}
    sources = sorted(set(package.rglob("*.py")) - unrelated)
    return hashlib.blake2b(b"".join(source.read_bytes() for source in sources), digest_size=4).hexdigest()


_DIGEST = _sources_digest()


def kernel(function: F) -> F:
    """Compile a function that other kernels call. It is cached as a part of them."""
    return cast(F, numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function))


def inline_kernel(function: F) -> F:
    """Compile a function by inlining it into the kernels that call it."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


def view_kernel(function: F) -> F:
    """Compile a function that returns a view of an array, which needs numba's runtime."""
    return cast(F, numba.njit(no_cfunc_wrapper=True, **_OPTIONS | {"_nrt": True})(function))


def entry_kernel(function: F) -> F:
    """Compile a function that Python calls, and cache it on disk.

    numba renews a cache only when the function's own file changes, so the name carries a hash of all the source files.
    """
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(F, numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function))
    except RuntimeError:  # No cache folder is writable, so every start compiles afresh.
        return kernel(function)
