"""The cycles that a lane needs for a sample, and at most for a window."""

from ..model.spec.errors import MultipulseError
from ..model.spec.parameters import Parameters

_LOOP = 13
"""The cycles, beyond a sample's own, that must pass before the same channel's next sample can enter."""


def cycles_per_sample(parameters: Parameters) -> int:
    """The cycles that a lane needs for each sample, with its channels in turn, at the highest whitener order."""
    cycles = parameters.whitener_cycles
    return max(cycles, -(-(cycles + _LOOP) // parameters.lane.channels))


def longest_fit(parameters: Parameters) -> int:
    """An upper bound on the cycles from the start of a window's fit to its last event.

    It assumes that every tail lies under every bin, and that no two stages overlap.
    """
    p = parameters
    bins = (p.rows + 1) * max(p.tails + p.pulses + 1, p.columns) + 4 * (p.tails + p.pulses) + 64
    laps = -(-p.columns // p.cells)
    solver = laps * p.cells * (2 * p.columns + 80) + (laps + 1) * (p.columns + 2) ** 2
    chi_squared = (p.rows + p.columns + 2) * p.columns + 5 * p.pulses + 32
    return bins + solver + chi_squared + p.pulses * (2 * p.tails + 90)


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
