"""Compiling the engines' inner loops with Numba, and handing them their settings and state.

Compiled code cannot take Python objects, so it takes numpy records. A plain class describes each kind of record: its
annotations name the fields, for the reader and the type checker, and `record` builds the array from them.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Protocol, TypeVar, get_args, get_type_hints

import numba
import numpy as np
from numba.extending import intrinsic

from ...spec.sources import source_digest

if TYPE_CHECKING:
    from llvmlite.ir import IRBuilder

_Result = TypeVar("_Result")
_Kind = TypeVar("_Kind", covariant=True)

# Numba renews its cache only when a function's own file changes, but these functions call each other across files,
# and freeze the constants that they import.
_DIGEST = source_digest("model/spec", "model/fixed", "model/engines")[:8]


def compiled(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Compile a function on first use, and cache it on disk. It runs without Python's lock, so threads can overlap.

    The types of its arguments are not passed on, because Python gives it a plain numpy record where it names a class.
    """
    return _compile(function, {"contract"})


def reordered(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """The same, but floats may be summed in any order, and so as vectors."""
    return _compile(function, {"contract", "reassoc"})


def _compile(function: Callable[..., _Result], liberties: set[str]) -> Callable[..., _Result]:
    function.__qualname__ += f"_{_DIGEST}"
    return numba.njit(cache=True, nogil=True, fastmath=liberties, forceinline=True, error_model="numpy")(function)


@intrinsic
def _shift_32(_: object, value: object, places: object) -> object:
    def build(_: object, builder: "IRBuilder", signature: object, arguments: Sequence[object]) -> object:
        return builder.ashr(*arguments)

    return numba.int32(numba.int32, numba.int32), build


shift_32: Callable[..., np.int32] = _shift_32
"""In compiled code, shifts the low 32 bits of a value to the right. Numba's own shift has 64, which halves a vector."""


class Records(Protocol[_Kind]):
    """A structured array whose fields a class describes. Compiled code reads and writes them as attributes."""

    def __getitem__(self, index: int, /) -> _Kind: ...


@cache
def layout_of(kind: type) -> np.dtype[np.void]:
    """Return the dtype that a class describes. Each field is an `int`, a `float`, or `Annotated` with its own dtype."""
    hints = get_type_hints(kind, include_extras=True)
    scalars = {int: np.int64, float: np.float64}
    return np.dtype([(name, scalars.get(hint) or get_args(hint)[1]) for name, hint in hints.items()])


def record(kind: type[_Kind], *sources: object, **values: float) -> Records[_Kind]:
    """Return an array of one record, which compiled code takes at little cost and can change in place.

    A field that is not among the `values` is copied from the first of the `sources` that has such an attribute, or
    else takes the default that its class gives.
    """
    array = np.zeros(1, layout_of(kind))
    for name in set(array.dtype.names or ()) - values.keys():
        array[name] = getattr(next((source for source in sources if hasattr(source, name)), kind), name)
    for name, value in values.items():
        array[name] = value
    return array
