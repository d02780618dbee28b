"""The accumulator, compiled. `model.fixed.fit.accumulator` is the specification."""

import numpy as np

from ...spec.stream import Ints
from ..lib.arithmetic import magnitude_bits, round_off
from ..lib.compiled import compiled
from .constants import Constants


@compiled
def accumulate(columns: Ints, constants: Constants) -> tuple[Ints, Ints]:
    """Return the normal equations `[A | b]`, and the power of two that each column was divided by.

    `columns` is what `build_columns` returns, with the data last. The result has `solver_fraction` fraction bits, and
    its diagonal lies between 1/4 and 1.
    """
    size = len(columns) - 1
    matrix, exponents = np.empty((size, size + 1), np.int64), np.zeros(size + 1, np.int64)
    for i in range(size):
        for j in range(i, size + 1):
            total = 0
            for row in range(columns.shape[1]):
                total += columns[i, row] * columns[j, row]
            matrix[i, j] = total
            if j < size:
                matrix[j, i] = total
        exponents[i] = (magnitude_bits(matrix[i, i]) + 1) // 2
        exponents[size] = max(exponents[size], magnitude_bits(matrix[i, size]) - exponents[i])
    exponents[size] += constants.data_headroom
    for i in range(size):
        for j in range(size + 1):
            shift = constants.solver_fraction - exponents[i] - exponents[j]
            matrix[i, j] = round_off(matrix[i, j] << max(shift, 0), max(-shift, 0))
    return matrix, exponents
