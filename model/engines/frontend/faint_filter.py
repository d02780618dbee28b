"""The faint trigger's three filters, compiled. `model.fixed.frontend.faint.outputs` is the specification.

Each sample needs the rounded result of the last, which no vector instruction can give. But the filters forget: from any
state they soon come to the very same words. So a long run is cut into *strands*, which are filtered side by side. Each
starts early, from rest, and must then meet the state in which the strand before it ends. If one does not, the run is
filtered again sample by sample, so the result is always exact.
"""

import numpy as np

from ...spec.constants import FAINT_BITS, FAINT_FRACTION
from ...spec.parameters import Parameters
from ...spec.stream import Ints
from ..lib.compiled import compiled, shift_32

_LEVEL_BITS = Parameters.sample_bits + 1
_STRANDS, _STEPS = 64, 16
"""So many steps of so many strands are laid side by side at a time."""
_FORGETTING = 64
"""A strand starts this many time constants early. The widest difference of two states falls to one step in 19."""


class FilterState:
    """The filters' settings, which `model.spec.registers` explains, and their state."""

    faint_high: int
    faint_low: int
    faint_tail: int
    last: int = 0
    a: int = 0
    b: int = 0
    y: int = 0


@compiled
def run_filters(values: Ints, s: FilterState, output: Ints) -> None:
    """Fill `output` with y as each of the `values` finds it. They have no break among them."""
    early = _FORGETTING << max(s.faint_high, s.faint_low)
    length = (len(values) - early) // (_STRANDS * _STEPS) * _STEPS
    done = _STRANDS * length + early if length >= early and _in_strands(values, s, output, length, early) else 0
    last, a, b, y = np.int32(s.last), np.int32(s.a), np.int32(s.b), np.int32(s.y)
    settings = _settings(s)
    for n in range(np.uint64(done), np.uint64(len(values))):
        output[n] = y
        a, b, y = _step(values[n] - last, a, b, y, settings)
        last = values[n]
    s.last, s.a, s.b, s.y = int(last), int(a), int(b), int(y)


@compiled
def _settings(s: FilterState) -> tuple[int, int, int, int]:
    return s.faint_high, s.faint_low, s.faint_tail >> 2, s.faint_tail & 3


@compiled
def _wrap(value: int, bits: int) -> np.int32:
    return shift_32(value << 32 - bits, 32 - bits)


@compiled
def _step(change: int, a: int, b: int, y: int, settings: tuple[int, int, int, int]) -> tuple[np.int32, ...]:
    high, low, halvings, quarters = settings
    step = (_wrap(change, _LEVEL_BITS) << FAINT_FRACTION) - shift_32(a, high)
    tail = shift_32(2 * a + quarters * shift_32(a, 1), halvings + 1)  # It rounds as a half and a quarter each do.
    moved = np.int32(y + shift_32(b - y, low))
    return _wrap(a + step, FAINT_BITS), _wrap(b + step + tail - shift_32(b, high), FAINT_BITS), moved


@compiled
def _in_strands(values: Ints, s: FilterState, output: Ints, length: int, early: int) -> bool:
    """Filter strands that start `length` apart, and run `early` samples longer. Returns whether they all met.

    What a strand gives before it has settled is overwritten later, by the strand before.
    """
    # Each of these has a row for each step, and a first row for what came before.
    given, a, b, y = np.zeros((4, (_STEPS + 1) * _STRANDS), np.int32)
    settled, end = np.zeros((3, _STRANDS), np.int32), _STEPS * _STRANDS
    given[0], a[0], b[0], y[0] = s.last, s.a, s.b, s.y
    for strand in range(1, _STRANDS):
        given[strand] = values[strand * length - 1]
    for start in range(0, length + early, _STEPS):
        if start == early:
            settled[0], settled[1], settled[2] = a[:_STRANDS], b[:_STRANDS], y[:_STRANDS]
        for strand in range(_STRANDS):
            for n in range(_STEPS):
                given[np.uint64((n + 1) * _STRANDS + strand)] = values[np.uint64(strand * length + start + n)]
        _side_by_side(given, a, b, y, _settings(s))
        for strand in range(_STRANDS):
            for n in range(_STEPS):
                output[np.uint64(strand * length + start + n)] = y[np.uint64(n * _STRANDS + strand)]
        for n in range(_STRANDS):
            given[n], a[n], b[n], y[n] = given[end + n], a[end + n], b[end + n], y[end + n]
    for n in range(1, _STRANDS):
        if settled[0, n] != a[n - 1] or settled[1, n] != b[n - 1] or settled[2, n] != y[n - 1]:
            return False
    s.last, s.a, s.b, s.y = given[-1], a[-1], b[-1], y[-1]
    return True


@compiled
def _side_by_side(given: Ints, a: Ints, b: Ints, y: Ints, settings: tuple[int, int, int, int]) -> None:
    for n in range(_STEPS * _STRANDS):
        following = n + _STRANDS
        a[following], b[following], y[following] = _step(given[following] - given[n], a[n], b[n], y[n], settings)
