"""The one way in which this package compiles a function."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function with Numba on its first call. It runs without the interpreter's lock.

    The machine code is kept on disk for later processes. Where Numba finds no folder that it may
    write to, each process compiles anew.
    """
    return _compiled(function)


def inlined(function: Function) -> Function:
    """Like ``kernel``, for a small helper whose body is copied into the kernels that call it."""
    return _compiled(function, inline="always")


def _compiled(function: Function, **options: Any) -> Function:
    try:
        return cast(Function, njit(cache=True, nogil=True, **options)(function))
    except RuntimeError:  # Numba's "no locator available"
        return cast(Function, njit(nogil=True, **options)(function))
