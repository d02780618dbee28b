"""The solver, compiled. `model.fixed.fit.solver` is the specification."""

import numpy as np

from ...spec.stream import Ints
from ..lib.arithmetic import magnitude_bits, multiply, saturate
from ..lib.compiled import compiled
from .constants import Constants


@compiled
def solve(matrix: Ints, constants: Constants) -> tuple[Ints, bool]:
    """Return `[x | A⁻¹ / 2^inverse_headroom]`, and whether a pivot vanished or a word saturated."""
    matrix, result, failed = matrix.copy(), np.empty_like(matrix), False
    for _ in range(len(matrix)):
        failed |= _eliminate(matrix, result, constants)
        matrix, result = result, matrix
    return matrix, failed


@compiled
def _eliminate(matrix: Ints, result: Ints, constants: Constants) -> bool:
    """Do one step into `result`, and say whether it failed. A dependent column is dropped: its unknown comes out 0."""
    fraction, bits, size, pivot = constants.solver_fraction, constants.solver_bits, len(matrix), matrix[0, 0]
    failed = singular = pivot < 1 << (fraction - constants.pivot_floor_bits)
    shift = 0 if singular else max(fraction + 1 - magnitude_bits(pivot), 0)
    reciprocal = 0 if singular else (1 << 2 * fraction) // (pivot << shift)
    for j in range(size + 1):
        top = matrix[0, j + 1] if j < size else 1 << (fraction - constants.inverse_headroom)
        shifted, first = saturate(top << shift, bits)
        result[-1, j], second = saturate(-multiply(-reciprocal, shifted, fraction), bits)
        failed |= first | second
        for i in range(1, size):
            rest = matrix[i, j + 1] if j < size else 0
            result[i - 1, j], third = saturate(rest - multiply(matrix[i, 0], result[-1, j], fraction), bits)
            failed |= third
    return failed
