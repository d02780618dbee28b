"""The cycles that a lane needs for a sample, and at most for a window."""

from ..model.spec.errors import MultipulseError
from ..model.spec.parameters import Parameters
from .frontend.whitener import taps_per_cycle

_LOOP = 5
"""Cycles beyond a sample's own before the same channel's next can enter."""


def cycles_per_sample(parameters: Parameters) -> int:
    """How often a lane can take a sample, with its channels in turn, at the highest whitener order."""
    cycles = -(-parameters.order // taps_per_cycle(parameters))
    return max(cycles, -(-(cycles + _LOOP) // parameters.lane.channels))


def longest_fit(parameters: Parameters) -> int:
    """A bound on the cycles from a window's turn to its last event: every tail under every row, and all stages."""
    p = parameters
    rows = (p.rows + 1) * max(p.tails + p.pulses + 1, p.columns) + 4 * (p.tails + p.pulses) + 64
    laps = -(-p.columns // p.cells)
    solver = laps * p.cells * (2 * p.columns + 80) + (laps + 1) * (p.columns + 2) ** 2
    judge = (p.rows + p.columns + 2) * p.columns + 5 * p.pulses + 32
    return rows + solver + judge + p.pulses * (2 * p.tails + 90)


def slowest_clock(parameters: Parameters, sample_period: float) -> float:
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
