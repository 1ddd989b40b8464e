"""The ways in which this package compiles a function with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])

_UNCOUNTED: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy"}

index: Any = np.uint64
"""In a kernel, marks an index as not negative, which spares the test for counting from the end."""


def kernel(function: Function) -> Function:
    """Compile a function on its first call. It runs without the interpreter's lock.

    The machine code is kept on disk for later processes. Where Numba finds no folder that it may
    write to, each process compiles anew.
    """
    return _compiled(function)


def in_place_kernel(function: Function) -> Function:
    """Like ``kernel``, for a function that makes no arrays and writes to those that it is given.

    It need not count references to arrays, so it compiles faster, and passes named tuples of them
    to its helpers at no cost.
    """
    return _compiled(function, **_UNCOUNTED)


def inlined(function: Function) -> Function:
    """Compile a helper into the kernels that call it. It makes no arrays. Python cannot call it."""
    return cast(Function, njit(forceinline=True, no_cpython_wrapper=True, **_UNCOUNTED)(function))


def _compiled(function: Function, **options: Any) -> Function:
    try:
        return cast(Function, njit(cache=True, nogil=True, **options)(function))
    except RuntimeError:  # Numba's "no locator available"
        return cast(Function, njit(nogil=True, **options)(function))
