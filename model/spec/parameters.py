"""Sizes and word lengths, shared by the bit-accurate model and the hardware."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

from . import grid
from .constants import PHASES, RETRIGGER_WORDS
from .errors import MultipulseError
from .events import EXTRAS

if TYPE_CHECKING:
    from .calibration import ChannelCalibration

# Smallest value, largest value, and what fails outside them.
_LIMITS = {
    "channels": (1, 4096, "a core serves at least one channel, and the ports number at most 4096"),
    "lanes": (1, 64, "there has to be a datapath, and each takes two of the packets' identifiers"),
    "sample_cycles": (1, 8, "a lane takes at most a sample a cycle, and the whitener has at most 8 taps to share out"),
    "pulses": (2, 16, "a window has to hold a pulse and its successor, and rounding grows with the solver"),
    "cells": (1, 65, "the solver needs a cell, and has no use for more than one a column"),
    "order": (1, 8, "the register map has room for 8 taps"),
    "basis_vectors": (2, 4, "the second vector measures arrival, and the register map has room for 4"),
    "template_length": (64, 32768, "a table has to hold a pulse, and a calibration holds no longer one"),
    "steps": (2, 16, "fewer lose resolution, and more add nothing"),
    "table_steps": (4, 64, "fewer distort the template, and the register map has room for no more"),
    "rows": (16, 4096, "a window has to hold a pulse, and the longest needs fewer than 4096"),
    "delay_length": (4, 32768, "a trigger takes 3 samples to fire, and fires inside the template"),
    "trigger_length": (2, 63, "a line needs two points, and the threshold register holds no longer kernel's output"),
    "tails": (4, 256, "a window needs the tails before it, and even the highest rates leave fewer than 256"),
    "lut_ram_bits": (0, 4096, "it counts bits of one memory for each channel"),
    "time_bits": (20, 48, "time has to outlast a window, and arrival has to fit 64 bits"),
    "whitened_fraction": (4, 8, "fewer bits add noise, and more overflow the model's 64-bit sums"),
    "coefficient_fraction": (18, 22, "fewer bits move the poles, and more overflow the model's 64-bit sums"),
    "table_bits": (14, 18, "fewer bits distort the template, and more need a second multiplier per column"),
    "solver_fraction": (24, 30, "fewer bits cost over 0.25 σ under pile-up, and more outgrow a 36-bit multiplier"),
    "harden": (0, 1, "it is off or on"),
    "close_pairs": (0, 1, "it is off or on"),
    "smoothing": (0, 1, "it is off or on"),
    "phases": (0, 1, "it is off or on"),
    "full_range": (0, 1, "it is off or on"),
    "accumulators": (1, 18, "the normal equations need a multiplier, and 18 take a row of the usual matrix at once"),
    "interpolators": (1, 4, "the tables need a datapath, and have no use for more than one a basis vector"),
    "minor_halvings": (0, 2, "with fewer knots still, the lesser tables cost as much accuracy as the template's"),
    "lineariser": (0, 1, "it is off or on"),
    "thorough": (0, 1, "it is off or on"),
    "flight": (0, 1, "it is off or on"),
    "compact": (0, 2, "with fewer knots on its rise, a fast pulse scatters a fifth more"),
}

OPTIONAL = {
    "smoothing": 0,
    "phases": 0,
    "full_range": 0,
    "accumulators": 18,
    "interpolators": 4,
    "minor_halvings": 0,
    "lineariser": 0,
    "thorough": 0,
    "compact": 0,
    "flight": 0,
}
"""A core whose manifest or registers do not give one of these parameters has this value of it."""
SAME_EVENTS = (
    "channels",
    "lanes",
    "sample_cycles",
    "cells",
    "accumulators",
    "interpolators",
    "lut_ram_bits",
    "harden",
    "flight",
)
"""The parameters that change neither a channel's events nor the writes that load it."""
_MOST_HALVINGS = {"basis_1": 1, "step": 2, "levels": 2}
"""The minor tables. A whitener makes the slope ring where the noise does, and a second halving then costs 0.5 σ."""
_LEAST_STEPS_FOR_PHASES = 16
"""A core with fewer has no phases unless it is compact. Stored register writes depend on that."""


def check_limits(values: Mapping[str, object]) -> None:
    """Refuse a value that no core can have, whatever its other parameters."""
    for name, value in values.items():
        if name not in _LIMITS:
            raise MultipulseError(f"there is no parameter {name!r}; choose from {', '.join(_LIMITS)}")
        low, high, reason = _LIMITS[name]
        if type(value) is not int or not low <= value <= high:
            raise MultipulseError(f"{name} is {value} but must be from {low} to {high}: {reason}")


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """What is fixed when Verilog is generated. Everything about a detector is loaded at run time.

    `docs/reference/architecture.md` gives the reason for each word length.
    """

    channels: int = 16
    """Detector channels, in all lanes together."""
    lanes: int = 1
    """Processors side by side, which share nothing but clock and reset."""
    sample_cycles: int = 6
    """Cycles over which the whitener spreads a sample's taps. With fewer it needs more multipliers."""
    pulses: int = 8
    """The most pulses that one window fits together. It sets the size of the solver's matrix."""
    cells: int = 4
    """Cells in the solver's systolic array. It changes no result, and as cells mostly wait for a divider, few do."""
    order: int = 6
    """Highest whitener order that can be loaded."""
    basis_vectors: int = 2
    """Columns per pulse: the template, its finite difference, and any further shapes."""
    template_length: int = 2048
    """Longest template that can be loaded, in samples."""
    steps: int = 8
    """Log-spaced bins in each octave of the time after a pulse's onset. A bin is a sum of whitened samples."""
    table_steps: int = 64
    """Knots of the tables in each octave. With few, the tail under a pulse is less exact."""
    rows: int = 384
    """Bins in the longest window. Each channel has memory for that many."""
    delay_length: int = 128
    """Samples kept per channel while the trigger decides. It must exceed the time from an onset to the firing."""
    trigger_length: int = 63
    """Most samples that the trigger can extrapolate from. The paper's kernel uses 5."""
    tails: int = 64
    """Reported pulses remembered per channel, so that their tails can be subtracted."""
    lut_ram_bits: int = 0
    """Memories with up to this many bits for each channel are marked for LUT RAM, to leave block RAM for the tables."""
    time_bits: int = 40
    """Width of the sample counter: over a week even at 640 ns."""
    whitened_fraction: int = 7
    """Fraction bits of a whitened sample. Rounding adds under 1 % of one count, and ADCs are noisier than a count."""
    coefficient_fraction: int = 22
    """Fraction bits of the whitener's taps. Slow poles make them sum to as little as 2⁻¹³, which is held to 0.2 %."""
    table_bits: int = 18
    """Width of a table's word, and of the columns made from it: one block RAM word and one DSP input."""
    solver_fraction: int = 30
    """Fraction bits in the solver. With `solver_integer`, it makes the widest word that four 18-bit multipliers take.
    """
    harden: int = 0
    """1 adds TMR to every register and SECDED to every memory, against single-event upsets. It changes no result."""
    close_pairs: int = 0
    """1 adds the retrigger correction, with which the trigger sees a second pulse on the rising edge of the first."""
    smoothing: int = 1
    """1 lets the trigger smooth its output, which a calibration for small or slow pulses can ask for."""
    phases: int = 1
    """1 fits each pulse at its arrival to an eighth of a sample, if the core is `compact` or has 16 `table_steps`."""
    full_range: int = 1
    """1 unwraps samples that cross the ends of the ADC's range, and makes room for the σ of very noisy channels."""
    accumulators: int = 4
    """Multipliers that sum the normal equations. It changes no result."""
    interpolators: int = 2
    """Datapaths that read the tables, and so the basis vectors of a tail that a cycle takes. It changes no result."""
    minor_halvings: int = 0
    """Halves the knots, so many times, of the baseline's and the tail level's tables, and once of the slope's."""
    lineariser: int = 0
    """1 adds the lineariser, which makes a nonlinear sensor's pulses add. With under 6 `sample_cycles` it is
    several times the size."""
    thorough: int = 1
    """1 adds the faint trigger, the retrigger correction, the second look and the flag for a converter's rail."""
    compact: int = 0
    """1 stores no table for the slope, which is then the derivative of the template's. 2 also halves the knots on the
    first samples. See also `is_wary`."""
    flight: int = 0
    """1 gives the core SpaceWire in place of AXI, one time base, a log, raw dumps and safe uploads."""

    sample_bits: ClassVar[int] = 16
    """Width of an ADC sample, as LJH files and microcalorimeter readouts deliver it."""
    mean_fraction: ClassVar[int] = 4
    """Fraction bits of a block's mean, and of a linearised sample before it is cut. ADCs are noisier than a count."""
    slow_fraction: ClassVar[int] = 8
    """Fraction bits of the resting level's slow average, which can then move by 1/128 of half a count."""
    reach_fraction: ClassVar[int] = 3
    """Fraction bits of the factor that takes a tail to its end. Pulses' tails differ by more than that."""
    unit_fraction: ClassVar[int] = 17
    """Fraction bits of the lineariser's level, slope and rates, which are below 1: one multiplier's input."""
    level_scale_fraction: ClassVar[int] = 7
    """Fraction bits of the factor that gives the level. The range can then be from 64 counts up, to within 1 %."""
    slope_scale_fraction: ClassVar[int] = 4
    """The same for the slope, whose range can be from 16 counts a sample up."""
    gain_fraction: ClassVar[int] = 16
    """Fraction bits of the lineariser's gain, which is below 2: one multiplier's input."""
    term_bits: ClassVar[int] = 29
    """Width of the lineariser's polynomials. Their terms largely cancel, and reach 100 times a pulse's height."""
    term_fraction: ClassVar[int] = 5
    """Fraction bits of those. Six truncations then add a tenth of the noise that an ADC's rounding does."""
    filter_fraction: ClassVar[int] = 12
    """Fraction bits of the lineariser's filters. With a time constant of 1,000 samples they stop 1/4 count short."""
    guard_bits: ClassVar[int] = 14
    """Extra fraction in the whitener's state, which keeps recirculated rounding below half an output step."""
    coefficient_integer: ClassVar[int] = 6
    """Integer bits of the whitener's taps, with the sign. A stable sixth-order polynomial has none above 20."""
    amplitude_fraction: ClassVar[int] = 8
    """Fraction bits of a fitted amplitude. Heights step by 1/256 count, far below their noise."""
    amplitude_bits: ClassVar[int] = 28
    """Width of a fitted amplitude. That of the slope is 2¹⁹ for a full-scale pulse 8 samples from its trigger."""
    time_fraction: ClassVar[int] = 12
    """Fraction bits of a time. Heights are corrected by the shift squared, so 8 would cost a large pulse 0.15 σ."""
    shift_bits: ClassVar[int] = 19
    """Width of the fitted shift in arrival: up to 128 samples, the trigger jitter of the slowest pulses."""
    variance_bits: ClassVar[int] = 32
    """Width of a height's variance: one register. With 10 fraction bits it holds a σ from 0.1 to 1,400 counts."""
    scale_fraction: ClassVar[int] = 16
    """Fraction bits of the factor from the inverse matrix to a variance, which is then good to 3 parts in 10⁵."""
    skip_bits: ClassVar[int] = 32
    """Width of the count of samples lost in one overload. It holds hours of them."""
    shadow_fraction: ClassVar[int] = 12
    """Fraction bits of the share of a peak that raises the threshold over ringing. It can be as small as 10⁻³."""
    echo_length: ClassVar[int] = RETRIGGER_WORDS
    """Words in the retrigger correction's table. For a slow pulse, each covers several samples."""
    echo_fraction: ClassVar[int] = 7
    """Fraction bits of those words, which are shares of a peak from -2 to 2. Rounding up adds under 1 % of the peak."""
    loudness_bits: ClassVar[int] = 3
    """Width of the noise level, with which the trigger follows the noise in steps of √2, up to 12 times as calibrated.
    """
    curvature_fraction: ClassVar[int] = 28
    """Fraction bits of the curvature, which is below 2⁻⁴ for the fastest pulses and near 2⁻¹⁹ for the slowest."""
    correction_fraction: ClassVar[int] = 20
    """Fraction bits of the relative correction for curvature. A full-scale height is then good to 1/16 count."""
    judged_bits: ClassVar[int] = 36
    """Width of a fitted coefficient in the χ² test: two 18-bit multipliers."""
    judged_fraction: ClassVar[int] = 16
    """Fraction bits of that coefficient. Its rounding then moves a bin's residual by one step at most."""
    misfit_bits: ClassVar[int] = 18
    """Width of a residual in the χ² test, in sixteenths of a whitened count. One that saturates is far beyond noise."""
    allowance_fraction: ClassVar[int] = 12
    """Fraction bits of the terms of the χ² limit. The smallest term is then good to a tenth."""
    solver_integer: ClassVar[int] = 6
    """Integer bits in the solver, with the sign. Multipliers in the elimination reach 1/√pivot."""
    pivot_floor_bits: ClassVar[int] = 14
    """A column with under 2⁻¹⁴ of its energy left after elimination is dependent on the others."""
    inverse_headroom: ClassVar[int] = 12
    """The inverse is carried divided by 2¹², so that it fits the same word as the matrix."""
    data_headroom: ClassVar[int] = 2
    """The right-hand side is scaled to below 1/4, since the solution can be 100 times larger."""

    def __post_init__(self) -> None:
        check_limits(vars(self))
        for name in ("steps", "table_steps", "delay_length", "tails"):
            value = getattr(self, name)
            if value & (value - 1):
                raise MultipulseError(
                    f"{name} is {value} but must be a power of two, as it sizes a memory: try {1 << value.bit_length()}"
                )
        if not self.steps <= self.table_steps <= self.template_length // 4:
            raise MultipulseError(
                f"table_steps is {self.table_steps} but must be from steps, {self.steps}, so that a pulse's own "
                f"bins end on knots, to a quarter of template_length, {self.template_length}"
            )
        if self.table_steps >> self.minor_halvings < 2:
            raise MultipulseError(
                f"minor_halvings is {self.minor_halvings}, which leaves too few of {self.table_steps} knots"
            )
        if self.lineariser and not self.full_range:
            raise MultipulseError("lineariser is 1, which needs full_range 1: its output can leave the ADC's range")
        if self.compact and not self.phases:
            raise MultipulseError("a compact core needs phases 1: its slope is the change between two phases")
        if self.flight and self.time_bits < 32:
            raise MultipulseError(f"time_bits is {self.time_bits}, but a flight core numbers its frames in 32")
        if self.lanes > self.channels:
            raise MultipulseError(f"lanes is {self.lanes}, but there are only {self.channels} channels to share out")

    def grown_for(self, channels: Sequence[ChannelCalibration]) -> Parameters:
        """Return these parameters, enlarged only where the calibrations would not fit.

        A core that needs longer tables also gets the `tails` for one pulse per decay time, unless it had been given
        fewer than usual. Any other keeps its own, because it can be loaded as it is and its events must be predicted.
        """
        extents = [c.window.extent(c.length, self.pulses, self.steps) for c in channels]
        length = max(*(c.length for c in channels), *(-(-extent.samples // 2) for extent in extents))
        rows = max(extent.rows for extent in extents)
        decays = max(c.length * c.sample_period / c.decay_time for c in channels)
        tails = min(_power_of_two(int(decays + 5 * decays**0.5) + 1), _LIMITS["tails"][1])
        more_tails = length > self.template_length and tails > self.tails >= Parameters.tails
        lineariser = max(self.lineariser, *(int(c.lineariser is not None) for c in channels))
        delay = max(c.trigger.delay if self.thorough else c.trigger.fast_delay for c in channels)
        return replace(
            self,
            channels=self.channels if len(channels) <= self.channels else _power_of_two(len(channels)),
            order=max(self.order, *(c.whitener.order for c in channels)),
            basis_vectors=len(channels[0].basis),
            template_length=self.template_length if length <= self.template_length else _power_of_two(length),
            rows=self.rows if rows <= self.rows else _power_of_two(rows),
            delay_length=max(self.delay_length, _power_of_two(delay + 1)),
            trigger_length=max(self.trigger_length, *(c.trigger.length for c in channels)),
            tails=tails if more_tails else self.tails,
            close_pairs=max(self.close_pairs, *(int(c.needs_close_pairs) for c in channels)),
            lineariser=lineariser,
            full_range=max(self.full_range, lineariser),
        )

    @property
    def has_phases(self) -> bool:
        """Whether pulses are fitted at their phases."""
        return bool(self.phases) and bool(self.compact or self.table_steps >= _LEAST_STEPS_FOR_PHASES)

    @property
    def is_wary(self) -> bool:
        """Whether a misfit flags more of its neighbours, for want of a second look to put them right."""
        return bool(self.compact and not self.thorough)

    @property
    def has_echo(self) -> bool:
        """Whether the trigger has the retrigger correction."""
        return bool(self.close_pairs or self.thorough)

    @property
    def shallow(self) -> bool:
        """Whether registers that only shorten paths are left out. A hardened core would have each three times."""
        return bool(self.harden)

    def steps_of(self, table: str) -> int:
        """Return a table's knots in each octave. The minor tables' errors count for much less than the template's."""
        return self.table_steps >> min(self.minor_halvings, _MOST_HALVINGS.get(self.source_of(table), 0))

    def source_of(self, table: str) -> str:
        """Return the stored table that a table is read from: itself, or for a compact core's slope the template's."""
        return "basis_0" if self.compact and table == "basis_1" else table

    def finest_of(self, table: str) -> int:
        """Return log₂ of a table's shortest intervals. A derivative needs a bend in each, and so two lags or more."""
        return self.compact * table.startswith("basis")

    @property
    def taps_per_cycle(self) -> int:
        """The whitener's forward taps that each cycle takes, with as many feedback taps."""
        return -(-self.order // self.sample_cycles)

    @property
    def whitener_cycles(self) -> int:
        """The cycles that a sample takes at the highest order."""
        return -(-self.order // self.taps_per_cycle)

    @property
    def extras(self) -> tuple[str, ...]:
        """The further amplitudes that an event carries."""
        return EXTRAS[: self.basis_vectors - 2]

    @property
    def columns(self) -> int:
        """Unknowns in a full window: the baseline, and each pulse's amplitudes."""
        return 1 + self.basis_vectors * self.pulses

    @property
    def lane(self) -> Parameters:
        """The parameters of one lane."""
        return replace(self, channels=-(-self.channels // self.lanes), lanes=1)

    def table_end(self, length: int) -> int:
        """Return the first lag, from a template's `length` on, that is a knot of every table."""
        return int(grid.knots(length, self.table_steps >> self.minor_halvings)[-1])

    def knots_of(self, table: str, phased: bool = True) -> int:
        """Return the words in a table. With phases, a basis vector's lag counts eighths of a sample: 3 more octaves."""
        phases = PHASES if phased and self.has_phases and table.startswith("basis") else 1
        lags = self.table_end(self.template_length) * phases
        return grid.intervals(lags >> self.finest_of(table), self.steps_of(table))

    def unbent_of(self, table: str) -> int:
        """Return how many of a table's first intervals are one lag long, and so have no bend."""
        return 0 if self.finest_of(table) else 2 * self.steps_of(table)

    @property
    def knots(self) -> int:
        """Words in the template's table, without phases."""
        return self.knots_of("basis_0", phased=False)

    @property
    def coarsest(self) -> int:
        """The longest bin sums 2**coarsest samples."""
        return grid.coarsest(self.template_length, self.steps)

    @property
    def span_bits(self) -> int:
        """Width of a distance from a sample in a window, which is up to two templates long, back to a pulse's onset."""
        return (3 * self.template_length).bit_length()

    @property
    def age_bits(self) -> int:
        """Width of the time from a pulse to its window's end, which is under two templates as a lead comes first."""
        return (2 * self.template_length - 1).bit_length()

    @property
    def far(self) -> int:
        """The gap between two pulses that stands for "unrelated": too distant, or across a break."""
        return (1 << self.span_bits) - 1

    @property
    def level_bits(self) -> int:
        """Width of a level, which is the signed difference of two samples."""
        return self.sample_bits + 1

    @property
    def coefficient_bits(self) -> int:
        return self.coefficient_integer + self.coefficient_fraction

    @property
    def whitened_bits(self) -> int:
        """The whitener's gain is scaled to below 1 for any input, so it needs no more integer bits than a level."""
        return self.level_bits + self.whitened_fraction

    @property
    def state_fraction(self) -> int:
        return self.whitened_fraction + self.guard_bits

    @property
    def state_bits(self) -> int:
        """The whitener's state is the difference of two terms that each fit a whitened sample."""
        return self.whitened_bits + 1 + self.guard_bits

    @property
    def residual_bits(self) -> int:
        """Width of a bin's weighted sum, less the tails of earlier pulses."""
        return self.whitened_bits + 1 + grid.MOST_DOUBLINGS // 2

    @property
    def misfit_drop(self) -> int:
        """Low bits that the χ² test drops from a residual, to leave sixteenths of a count."""
        return self.whitened_fraction - 4

    @property
    def typical_drop(self) -> int:
        """Low bits left out of the typical height's register, so that it fits one RAM word."""
        return self.residual_bits - 19

    @property
    def carry_bits(self) -> int:
        """Width of the sum over the longest bin of any core."""
        return self.whitened_bits + grid.MOST_DOUBLINGS

    def knot_bits(self, vector: int) -> int:
        """Width of a vector's running sums. The slope sums to the template, so a table of it needs no extra bits."""
        return self.table_bits + 6 * (vector != 1 or self.compact > 0)

    @property
    def table_fraction(self) -> int:
        return self.table_bits - 1

    @property
    def sum_bits(self) -> int:
        """Width of a table word times a residual, summed exactly over the longest window."""
        return self.table_bits + self.residual_bits + (self.rows - 1).bit_length()

    @property
    def solver_bits(self) -> int:
        return self.solver_integer + self.solver_fraction


def _power_of_two(at_least: int) -> int:
    return 1 << (at_least - 1).bit_length()
