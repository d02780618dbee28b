"""The normal equations A x = b: summed exactly, then scaled by powers of two to fit the solver's words.

    A = M̃ᵀM̃        b = M̃ᵀd̃        [A | b][i, j] is divided by 2^(e[i] + e[j])

The exponents e put A's diagonal between 1/4 and 1, and b below 2^-`data_headroom`. The paper's estimate of unknown j is
then x[j] × 2^(e[data] - e[j]).
"""

from typing import NamedTuple

import numpy as np

from ...spec.parameters import Parameters
from ...spec.stream import Ints
from ..lib.arithmetic import magnitude_bits, scale


class System(NamedTuple):
    matrix: Ints
    """`[A | b]`, scaled, with `solver_fraction` fraction bits."""
    exponents: list[int]
    """e, for each unknown and last for the data."""


def accumulate(model: Ints, data: Ints, p: Parameters) -> System:
    """Return the normal equations of M̃, which is bins × unknowns, and d̃."""
    sums: list[list[int]] = (model.T @ np.column_stack([model, data])).tolist()
    e = [(magnitude_bits(row[i]) + 1) // 2 for i, row in enumerate(sums)]
    e.append(max(0, *(magnitude_bits(row[-1]) - e[i] for i, row in enumerate(sums))) + p.data_headroom)
    scaled = [[scale(x, p.solver_fraction - e[i] - e[j]) for j, x in enumerate(row)] for i, row in enumerate(sums)]
    return System(np.array(scaled), e)
