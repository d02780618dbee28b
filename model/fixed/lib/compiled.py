"""Compiling the engines' inner loops, and handing them their settings."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ...spec.sources import source_digest

# Numba renews its cache only when a function's own file changes, but these functions call each other across files,
# and freeze the constants that they import.
_DIGEST = source_digest("model/spec", "model/fixed", "model/engines")[:8]


def compiled(function: Callable[..., Any]) -> Any:
    """Compiled on first use and kept on disk. It runs without Python's lock, so threads work side by side."""
    function.__qualname__ += f"_{_DIGEST}"
    return numba.njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")(function)


def record(**values: float) -> Any:
    """Named numbers, as an array of one record, which compiled code takes at little cost and can change."""
    layout = [(name, np.float64 if isinstance(value, float) else np.int64) for name, value in values.items()]
    return np.array([tuple(values.values())], layout)
