"""Gauss-Jordan elimination, one pivot per cell of the systolic array.

Each step eliminates the first column, appends a column of the inverse in its place at the right, and moves the pivot
row to the bottom. The next pivot is then at the top left again, so every step is the same. `A` is positive definite,
so no pivots need to be exchanged. After as many steps as rows, `[A | b]` has become `[x | A⁻¹]`.
"""

import numpy as np

from .arithmetic import multiply, saturate
from .parameters import Parameters
from .stream import Ints


def eliminate(matrix: Ints, parameters: Parameters) -> tuple[Ints, bool]:
    """One step, and whether it failed. A dependent column is dropped: its unknown comes out as 0."""
    fraction, bits = parameters.solver_fraction, parameters.solver_bits
    pivot = int(matrix[0, 0])
    singular = pivot < 1 << (fraction - parameters.pivot_floor_bits)
    shift = 0 if singular else max(fraction + 1 - pivot.bit_length(), 0)
    reciprocal = 0 if singular else (1 << 2 * fraction) // (pivot << shift)

    identity = np.zeros(len(matrix), np.int64)
    identity[0] = 1 << (fraction - parameters.inverse_headroom)
    rest = np.column_stack([matrix[:, 1:], identity])
    shifted, first = saturate(rest[0] << shift, bits)
    pivot_row, second = saturate(-multiply(-reciprocal, shifted, fraction), bits)
    others, third = saturate(rest[1:] - multiply(matrix[1:, :1], pivot_row, fraction), bits)
    return np.vstack([others, pivot_row]), singular or first or second or third


def solve(matrix: Ints, parameters: Parameters) -> tuple[Ints, bool]:
    """`[x | A⁻¹ / 2^inverse_headroom]`, and whether a pivot vanished or a word saturated."""
    failed = False
    for _ in range(len(matrix)):
        matrix, step_failed = eliminate(matrix, parameters)
        failed |= step_failed
    return matrix, failed
