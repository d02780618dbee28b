"""The cycles that a lane needs for a sample, and for a window."""

from typing import NamedTuple

import numpy as np

from ..model.spec.errors import MultipulseError
from ..model.spec.parameters import Parameters
from ..model.spec.stream import Ints
from .fit.accumulator import LEAST_BIN_CYCLES, turns_of
from .fit.rounder import MOST_ROUNDING_CYCLES
from .frontend.lineariser import lineariser_cycles

_LOOP = 14
"""The most cycles, beyond a sample's own, that must pass before the same channel's next sample can enter."""


def cycles_per_sample(parameters: Parameters) -> int:
    """The cycles that a lane needs for each sample, with its channels in turn, at the highest whitener order."""
    cycles = parameters.whitener_cycles
    linearising = parameters.lineariser * lineariser_cycles(parameters)
    return max(cycles, linearising, -(-(cycles + _LOOP) // parameters.lane.channels))


class Work(NamedTuple):
    """The cycles that a window takes."""

    busy: dict[str, int]
    """For each block of the fit, how long the window keeps the next one out of it."""
    latency: int
    """From the start of its fit to its last event, if it waits for no other."""

    @property
    def look(self) -> int:
        """From the start of its fit to its verdict. A channel with a second look keeps other windows out so long."""
        return self.latency - self.busy["reporter"]


def window_cycles(parameters: Parameters, begun: Ints, tails: Ints, carried: int, reported: int) -> Work:
    """Count a window's cycles, given for each stored bin the pulses that have `begun` and the `tails` under it."""
    p, count = parameters, int(begun[-1])
    terms, size = 1 + p.basis_vectors * begun, 1 + p.basis_vectors * count
    tail_steps = tails * -(-p.basis_vectors // p.interpolators)
    columns = np.sum(tail_steps + terms + (begun == 0)) + 2 * carried + tail_steps[0] + tails[0] + count + 42
    turns = np.maximum(np.cumsum([turns_of(p, column) for column in range(size)]), LEAST_BIN_CYCLES)
    sending = size * (size + 3) + 24
    accumulator = turns[terms - 1].sum() + turns[0] * carried + sending
    # A cell is busy until the whole matrix has passed, but the next starts once the first row is scaled.
    pivot = max(p.solver_fraction + 7, 2 * size + 18) + size + 10
    cell, lap = pivot + size * (size + 2), min(p.cells, size) * (pivot + size + 12)
    solver = cell + (-(-size // p.cells) - 1) * max(lap, cell)
    test = terms.sum() + carried + size * max(size + 1, 9) + 21 * count + 31
    reporter = 45 + (125 + 12 * p.basis_vectors) * reported
    latency = max(columns, accumulator) + 30 + max(solver, size * (pivot + size + 12)) + test + reporter
    busy = {"columns": columns, "accumulator": accumulator, "solver": solver, "chi_squared": test, "reporter": reporter}
    busy |= {
        "tail_level": (22 + 2 * (p.lineariser or p.thorough) + tails[0] + count) * reported,
        "rounder": MOST_ROUNDING_CYCLES * reported,
    }
    return Work({block: int(cycles) for block, cycles in busy.items()}, int(latency))


def longest_fit(parameters: Parameters) -> int:
    """An upper bound on the cycles from the start of a window's fit to its last event.

    It is for every tail and pulse under every bin, with no two blocks at work together, and with the most cycles that
    the serial arithmetic can take for each pivot, unknown and pulse. A thorough core may look twice.
    """
    p = parameters
    work = window_cycles(p, np.full(p.rows, p.pulses), np.full(p.rows, p.tails), 0, p.pulses)
    once = sum(work.busy.values()) + work.latency + p.columns * (3 * p.columns + 400) + p.pulses * 300
    return once + p.thorough * (once + 3 * p.rows)


def slowest_clock(parameters: Parameters, sample_period: float) -> float:
    """The lowest clock frequency, in hertz, at which a lane takes every sample."""
    return parameters.lane.channels * cycles_per_sample(parameters) / sample_period


def check_rate(parameters: Parameters, sample_period: float, clock: float) -> None:
    """Refuse a core that cannot take every sample at `clock` hertz."""
    cycles, needed = cycles_per_sample(parameters), slowest_clock(parameters, sample_period)
    if needed > clock:
        raise MultipulseError(
            f"{parameters.lane.channels} channels in a lane, sampled every {sample_period * 1e6:g} µs, need a "
            f"{needed / 1e6:.0f} MHz clock at {cycles} cycle{'s' * (cycles > 1)} a sample, but it runs at "
            f"{clock / 1e6:g} MHz; use more lanes or fewer channels, or raise --clock"
        )
