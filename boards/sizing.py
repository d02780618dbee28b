"""Choosing a core for an array of detectors, and saying how well it suits a device."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from math import inf

from ..hdl.frontend.lineariser import FOLDED_CYCLES
from ..hdl.timing import slowest_clock
from ..model.engines.cost import Cost, Limits
from ..model.spec import packets
from ..model.spec.parameters import Parameters
from ..model.spec.registers import tables
from .catalogue import Board
from .demands import Demands
from .economies import accurate_cores
from .estimate import estimate
from .event_rate import event_cost, highest_rate

_BUSIEST = 0.9
"""The share of a lane's cycles that samples may take. The rest lets the FIFOs empty."""
_NEAREST = 0.95
"""The pulse rate may be this share of the rate at which losses begin."""
_MOST_LANES = 64
_FOLDINGS = ((1, 1, 1), (1, 1, 2), (2, 1, 2), (2, 1, 3), (2, 2, 3), (3, 2, 3), (4, 2, 4), (6, 4, 6), (9, 4, 9))
"""The `accumulators`, `interpolators` and `cells` to try, from the smallest core to the fastest."""
_SPEED = ("sample_cycles", "accumulators", "interpolators", "cells", "lut_ram_bits")
"""The parameters that change no result."""
_LUT_RAM_BITS = (0, 12, 32, 64, 72, 90, 100, 128, 140)
"""The values of `lut_ram_bits` to try. They come last of all, as a great deal of LUT RAM is hard to route."""


@dataclass(frozen=True)
class Sizing:
    """A chosen core, and how well it suits a device. Rates are pulses a second in each channel."""

    parameters: Parameters
    clock: float
    rate: float
    highest_rate: float
    """The rate at which losses begin."""
    sample_load: float
    """The share of the clock cycles that handling the samples takes."""
    cycles_per_event: float
    resources: dict[str, int]
    capacity: dict[str, int]
    """How much the device has of each resource. Empty if no device was named."""
    fill: float
    """The share of each resource that may be used."""
    error: float = 0.0
    """What the core adds to a height's error at this rate, in σ rms. It is a part of the `cost`."""
    device: str | None = None
    cost: Cost | None = None
    """The core beside the full float reference, both against the truth of simulated pulses."""
    accurate: bool = True
    """Whether that is within the limits. It can only fail because of parameters that the user fixed."""
    calibrated: bool = False
    """Whether those were pulses of the user's calibration, and not of an assumed detector."""

    @property
    def usage(self) -> float:
        """The share that the core takes of the device's fullest resource."""
        return max((self.resources[name] / most for name, most in self.capacity.items() if self.resources), default=0)

    @property
    def keeps_up(self) -> bool:
        return self.sample_load <= 1 and self.rate <= self.highest_rate

    @property
    def ample_clock(self) -> float:
        """A clock that is a quarter faster than the samples and the pulses need, or `clock` if that is slower."""
        return self.clock * min(1.25 * max(self.sample_load, self.rate / max(self.highest_rate, self.rate)), 1)

    @property
    def serves(self) -> bool:
        """Whether nothing is known against it."""
        return self.keeps_up and self.usage <= self.fill

    @property
    def fits(self) -> bool | None:
        """None if it keeps up, but the device's resources or the core's use of them are not known."""
        return None if self.serves and self.device and not (self.capacity and self.resources) else self.serves

    @property
    def telemetry_rates(self) -> tuple[float, float]:
        """The bits a second of all event packets: if each is full, and if each holds one event."""
        event, events = packets.size(packets.event_part(self.parameters.extras)), self.rate * self.parameters.channels
        frame = packets.size(packets.HEADER) + packets.CRC_BYTES
        return 8 * events * (event + frame / packets.MOST_EVENTS), 8 * events * (event + frame)

    def summary(self) -> dict[str, object]:
        answers = {"fits": self.fits, "telemetry_bits_per_second": self.telemetry_rates}
        return {"format": "multipulse sizing", "version": 1, **answers, **asdict(self)}


def choose(
    channels: int,
    period: float,
    demands: Demands,
    rate: float,
    clock: float,
    board: Board | None,
    fill: float,
    fixed: Mapping[str, int],
    limits: Limits,
) -> Sizing:
    """Choose the most exact core that keeps up and fits, or else the one that comes nearest.

    `period` is the sample period in seconds. The parameters in `fixed` keep the values given there. No economy is made
    that takes the core's measured cost over the `limits`.
    """
    per_decay, tried = rate * period * demands.decay, []
    capacity, fabric = (dict(board.capacity), board.family.fabric) if board else ({}, None)
    trials = demands.trials(per_decay)
    most_bits = fill * capacity.get("block_rams", inf) * fabric.block_bits if fabric else inf
    free_lanes = (board is None or board.pins is None) and "lanes" not in fixed

    def sped_up(core: Parameters, lanes: bool = free_lanes) -> Parameters:
        return _fast_enough(core, period, demands, rate, clock, lanes)

    def options() -> Iterator[Parameters]:
        leanest = Parameters()
        for leanest in accurate_cores({"channels": channels, **fixed}, demands, per_decay, trials, limits, bool(board)):
            if _least_bits(leanest) <= most_bits and slowest_clock(p := sped_up(leanest), period) <= clock:
                yield p
        lean = [sped_up(leanest)]
        # A lane's memories have room for a power of two of channels, so more lanes can take less.
        filled = -(-channels // (1 << lean[0].lane.channels.bit_length() - 1))
        if fabric and free_lanes and 1 < lean[0].lanes < filled <= _MOST_LANES:
            lean.append(sped_up(replace(leanest, lanes=filled), False))
        # LUT RAM can take only the small memories, so it is no help if the tables alone are too large.
        choices = _LUT_RAM_BITS if fabric and _least_bits(leanest) <= most_bits else [0]
        yield from (replace(p, lut_ram_bits=bits) for p in lean for bits in choices)

    for option in options():
        p = replace(option, **{name: fixed[name] for name in fixed.keys() & _SPEED})
        cycles = event_cost(replace(p, lut_ram_bits=0), demands, per_decay)
        # The highest rate takes a while to find, so until a core is chosen it is scaled from the load.
        timing = (clock / p.lane.channels / cycles.needed, slowest_clock(p, period) / clock, cycles.mean)
        tried.append(Sizing(p, clock, rate, *timing, estimate(p, fabric) if fabric else {}, capacity, fill))
        if tried[-1].serves:
            break
    chosen = tried[-1] if tried[-1].serves else min(tried, key=lambda sizing: (not sizing.keeps_up, sizing.usage))
    cost = trials.cost(chosen.parameters, limits)
    return replace(
        chosen,
        highest_rate=highest_rate(chosen.parameters, demands, period, clock),
        error=cost.error,
        device=board and board.name,
        cost=cost,
        accurate=limits.usage(cost) <= 1,
        calibrated=bool(demands.channels),
    )


def _least_bits(p: Parameters) -> int:
    """Count the bits of the tables and bins alone, which is a quick lower bound on a core's memory."""
    table_bits = sum(table.bits * table.words for table in tables(p).values())
    return p.channels * (table_bits + p.rows * (p.whitened_bits + 2 * p.coarsest))


def _fast_enough(
    core: Parameters, period: float, demands: Demands, rate: float, clock: float, lanes: bool
) -> Parameters:
    """Give the core the fewest multipliers and solver cells that keep up, and the fewest lanes too if `lanes`."""
    per_decay, p = rate * period * demands.decay, core
    for count in range(1, min(core.channels, _MOST_LANES) + 1) if lanes else [core.lanes]:
        room = clock / replace(core, lanes=count).lane.channels
        useful = max(core.order, FOLDED_CYCLES * core.lineariser)
        cycles = max(min(int(_BUSIEST * room * period), core.sample_cycles, useful), 1)
        ladder = [
            replace(
                core,
                lanes=count,
                sample_cycles=cycles,
                accumulators=min(accumulators, core.columns + 1),
                interpolators=min(interpolators, core.basis_vectors),
                cells=min(cells, core.columns),
            )
            for accumulators, interpolators, cells in _FOLDINGS
        ]

        def keeps_up(option: Parameters, room: float = room) -> bool:
            return rate * event_cost(option, demands, per_decay).needed <= _NEAREST * room

        p = ladder[-1]
        if _BUSIEST * room * period >= 1 and keeps_up(p):
            return next(filter(keeps_up, ladder))
    return p
