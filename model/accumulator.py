"""The normal equations: summed exactly, then scaled by powers of two to fit the solver's words."""

from dataclasses import dataclass

import numpy as np

from .arithmetic import magnitude_bits, round_off
from .parameters import Parameters
from .stream import Ints


@dataclass(frozen=True)
class System:
    matrix: Ints
    """`[A | b]`, with `solver_fraction` fraction bits. The diagonal lies between 1/4 and 1."""
    exponents: list[int]
    """Column j was divided by 2^exponents[j]. The last is the data's."""


def accumulate(columns: Ints, data: Ints, parameters: Parameters) -> System:
    sums = columns.T @ np.column_stack([columns, data])
    exponents = [(magnitude_bits(energy) + 1) // 2 for energy in np.diagonal(sums).tolist()]
    excess = [magnitude_bits(b) - exponent for b, exponent in zip(sums[:, -1].tolist(), exponents, strict=True)]
    exponents.append(max(0, *excess) + parameters.data_headroom)
    shifts = parameters.solver_fraction - np.add.outer(exponents[:-1], exponents)
    return System(round_off(sums << shifts.clip(0), (-shifts).clip(0)), exponents)
