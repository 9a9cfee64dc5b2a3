"""The one way this package compiles a function, and the array types that compiled functions take."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Singles: TypeAlias = NDArray[np.float32]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Records: TypeAlias = NDArray[Any]
"""A structured array. Its leading axis is packs, samples or ticks."""
Record: TypeAlias = Any
"""One element of a structured array. Compiled code reads and writes its fields as attributes."""

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on first use and keep the result on disk.

    Division by zero gives inf or NaN, as in NumPy: an exception would stop every pack in the batch.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable, as in a read-only container
        return cast(Function, numba.njit(**options)(function))


@compiled
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
