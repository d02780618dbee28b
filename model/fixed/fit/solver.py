"""Gauss-Jordan elimination, one pivot per cell of the systolic array.

Each step eliminates the first column, appends a column of the inverse in its place at the right, and moves the pivot
row to the bottom. The next pivot is then at the top left again, so every step is the same. `A` is positive definite,
so no pivots need to be exchanged. After as many steps as rows, `[A | b]` has become `[x | A⁻¹]`.

    row[j] = m[0, j] / m[0, 0]        others[i, j] = m[i, j] - m[i, 0] row[j]
"""

from typing import NamedTuple

import numpy as np

from ...spec.parameters import Parameters
from ...spec.stream import Ints
from ..lib.arithmetic import magnitude_bits, overflows, round_off, saturate


class Solution(NamedTuple):
    matrix: Ints
    """`[x | A⁻¹ / 2^inverse_headroom]`, with `solver_fraction` fraction bits."""
    failed: bool
    """A pivot vanished or a word saturated."""


def solve(system: Ints, p: Parameters) -> Solution:
    """Solve `[A | b]`. A column that depends on those before it is dropped: its unknown comes out 0."""
    f, bits = p.solver_fraction, p.solver_bits
    m, failed = system.astype(object), False  # A product has up to 72 bits.
    unit = np.eye(len(m), 1, dtype=int) << f - p.inverse_headroom
    for _ in range(len(m)):
        pivot, column, rest = m[0, 0], m[1:, 0], np.hstack([m[:, 1:], unit])
        dependent = pivot < 1 << f - p.pivot_floor_bits
        # The pivot and its row are shifted up until the pivot is at least 1, so that its reciprocal is at most 1.
        shift = 0 if dependent else max(f + 1 - magnitude_bits(pivot), 0)
        reciprocal = 0 if dependent else (1 << 2 * f) // (pivot << shift)
        top = rest[0] << shift
        row = -round_off(-reciprocal * saturate(top, bits), f)  # Halves go downwards here.
        others = rest[1:] - round_off(np.outer(column, saturate(row, bits)), f)
        m = saturate(np.vstack([others, row]), bits)
        failed |= dependent or overflows(bits, top, row, others)
    return Solution(m.astype(np.int64), failed)
