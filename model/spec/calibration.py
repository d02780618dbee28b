"""What is known about each channel. These classes are also the schema of the calibration file."""

from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from . import grid
from .constants import (
    HIGHEST_PILE,
    LEVEL_STEP_BITS,
    LONGEST_BLOCK,
    LOWEST_VALUE,
    MIDDLE_PHASE,
    MOST_SMOOTHING,
    PHASES,
    PILE_STEP_BITS,
    RETRIGGER_WORDS,
    SLOPE_POWERS,
    TERMS,
)
from .stream import Floats

_Count = Annotated[int, Field(ge=1, le=65535)]
_Positive = Annotated[float, Field(gt=0)]
_Share = Annotated[float, Field(ge=0, le=1)]
_UNCORRECTED = 0.1
"""Roughly the share of an error of shape that is still there after the corrections on the ground."""
_WORTHWHILE = 1.05
_LATEST = 0.6
"""The shift from a whole onset, in samples, that noise and rounding give the pulses of a fast rise."""


class Record(BaseModel):
    """A part of a stored file. It cannot be changed, and it refuses unknown keys and numbers that are not finite."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, extra="forbid")


class Whitener(Record):
    """The inverse of the noise model `ar(z) noise = ma(z) white`, with both polynomials in z⁻¹."""

    ar: tuple[float, ...] = Field(min_length=2, max_length=9)
    ma: tuple[float, ...] = Field(min_length=2, max_length=9)
    noise_rms: _Positive
    """The scatter of whitened samples that makes `sigma` right for an isolated pulse under the measured noise."""

    @model_validator(mode="after")
    def _is_stable(self) -> Self:
        if len(self.ar) != len(self.ma) or self.ar[0] != 1 or self.ma[0] != 1:
            raise ValueError("ar and ma must be equally long and start with 1")
        for name in ("ar", "ma"):
            if np.any(np.abs(np.roots(getattr(self, name))) >= 1):
                raise ValueError(f"{name} has a root on or outside the unit circle")
        return self

    @property
    def order(self) -> int:
        return len(self.ar) - 1

    def apply(self, samples: Floats) -> Floats:
        """Whiten along the last axis, from a zero state."""
        from scipy.signal import lfilter  # It is slow to import, and reading a calibration does not need it.

        return np.asarray(lfilter(self.ar, self.ma, samples))


class Echo(Record):
    """The retrigger correction: the most that a pulse adds to the trigger's output after it has fired.

    The values are shares of that pulse's peak. The trigger subtracts them, so that it can see a second pulse.
    """

    stride: int = Field(ge=0, le=7)
    """Each value covers 2**stride samples."""
    values: tuple[Annotated[float, Field(ge=-1.9, le=1.9)], ...] = Field(max_length=RETRIGGER_WORDS - 1)


class FaintTrigger(Record):
    """The trigger for small, lone pulses, with times in samples. `model.fixed.frontend.faint` describes the rule."""

    high: int = Field(ge=1, le=MOST_SMOOTHING)
    low: int = Field(ge=0, le=MOST_SMOOTHING)
    """The time constants of its filters are 2**high and 2**low."""
    tail: int = Field(ge=0, le=63)
    """With 4n + m here, it is blind to a tail that falls by (1 + m/4)/2**n of itself a sample."""
    threshold: float = Field(gt=0, le=4095)
    peak: int = Field(ge=0, le=65535)
    hold: _Count
    quiet: _Count

    @property
    def filters(self) -> tuple[int, int, int]:
        return self.high, self.low, self.tail

    @property
    def delay(self) -> int:
        return self.peak + self.hold


class TriggerSettings(Record):
    """The trigger's settings, with times in samples. `model.fixed.frontend.trigger` describes the rule."""

    length: int = Field(ge=2, le=63)
    """The trigger extrapolates a straight line from this many samples. The paper's kernel uses 5."""
    threshold: float = Field(gt=0, lt=65536)
    """How far a sample must lie above that line, in ADC counts."""
    peak: int = Field(ge=0, le=65535)
    """The sample of the template at which the trigger's output peaks."""
    hold: _Count
    """The trigger fires once a peak has gone this long without a higher one."""
    shadow: float = Field(ge=0, lt=1)
    """After a firing, this share of the peak is added to the threshold, so that the pulse's ringing fires nothing."""
    fade: _Count
    """The time in which that addition halves."""
    echo: Echo | None = None
    """The retrigger correction, unless it fired falsely on the calibration's data."""
    smoothing: int = Field(default=0, ge=0, le=MOST_SMOOTHING)
    """The kernel's output x is smoothed, as y += (x - y)/2**smoothing. The paper's trigger has 0: none."""
    faint: FaintTrigger | None = None

    @model_validator(mode="after")
    def _faint_comes_last(self) -> Self:
        if self.faint and not self.fast_delay < self.faint.delay < self.faint.quiet:
            raise ValueError("the faint trigger must fire after the fast one, and stay quiet for longer still")
        return self

    @property
    def fast_delay(self) -> int:
        """The samples from the start of the template to the one on which the fast trigger fires."""
        return self.peak + self.hold

    @property
    def delay(self) -> int:
        """The same for the firings that are passed on. A faint trigger holds the fast one's back."""
        return self.faint.delay if self.faint else self.fast_delay


class Efficiency(Record):
    """The share of lone pulses that fire a trigger, by their height in counts, as simulated on the measured noise."""

    heights: tuple[_Positive, ...]
    shares: tuple[_Share, ...]
    half_height: _Positive
    """The height at which half are found."""


class RestingLevel(Record):
    """How the resting level is followed, in counts. `model.fixed.frontend.resting_level` describes the rule."""

    level: int = Field(ge=LOWEST_VALUE, lt=LOWEST_VALUE + (1 << 17))
    """Where it starts, as an unsigned code with pulses going upwards."""
    block: int = Field(ge=0, le=LONGEST_BLOCK)
    """A block is 2**block samples."""
    step: float = Field(gt=0, le=4095)
    reach: float = Field(ge=0, le=31)
    slack: float = Field(ge=0, le=255)
    jump: float = Field(ge=1, le=16383)


_Rate = Annotated[float, Field(ge=2**-17, le=1 - 2**-17)]
_Terms = Annotated[tuple[float, ...], Field(min_length=TERMS, max_length=TERMS)]
_Weight = Annotated[float, Field(ge=1 / 8, le=1)]


class Lineariser(Record):
    """What makes a sensor's pulses add, in counts. `model.fixed.frontend.lineariser` has the equations."""

    rest: RestingLevel
    highest: float = Field(gt=64, le=65536)
    """The top of the range that was learned, above the resting level."""
    steepest: float = Field(gt=16, le=65536)
    """The largest change from one sample to the next that was learned."""
    gain: float = Field(gt=0, le=1.99)
    """g, by which small signals are multiplied."""
    rates: tuple[_Rate, _Rate, _Rate]
    """α, β and γ."""
    terms: tuple[_Terms, ...] = Field(min_length=len(SLOPE_POWERS), max_length=len(SLOPE_POWERS))
    """The coefficients of each polynomial, from its highest term."""
    weights: tuple[_Weight, ...] = Field(min_length=1 << LEVEL_STEP_BITS, max_length=1 << LEVEL_STEP_BITS)
    """The noise at rest over the noise in each equal part of the range."""
    highest_pile: Annotated[float, Field(gt=0, le=HIGHEST_PILE)] | None = None
    """Pulses were seen to add until a height and its tail level reach this. A pulse on a tail is flagged beyond it."""

    @property
    def pile_steps(self) -> int:
        """The register `highest_pile`."""
        return -(-int(self.highest_pile or 0) >> PILE_STEP_BITS)


class Extent(NamedTuple):
    """How large a channel's windows can get."""

    coarsest: int
    """The longest bin sums 2**coarsest samples."""
    lead_rows: int
    """The bins before the first pulse."""
    samples: int
    rows: int
    """The bins in the whole window."""


class WindowSettings(Record):
    """Where windows start and end, in samples. `model.fixed.frontend.windower` describes the rule."""

    lead: _Count
    """How far a window starts before its first pulse."""
    reach: _Count
    """How far it may run after its first pulse."""
    settle: _Count
    """A pulse is reported if it starts at least this long before the window ends. A later one is fitted again."""
    guard: _Count
    """A window runs for at least this long after its last pulse, unless a break or too many pulses end it."""

    @model_validator(mode="after")
    def _makes_progress(self) -> Self:
        if self.settle > self.reach:
            raise ValueError("settle must not exceed reach")
        return self

    def extent(self, length: int, pulses: int, steps: int) -> "Extent":
        """Return the largest window for a template of `length` samples, in a core with those `pulses` and `steps`."""
        power = grid.coarsest(length, steps)
        lead_bins, span = -(-self.lead >> power), self.reach + (pulses + 1) * self.guard + (1 << power)
        # Bins grow longer after each onset, so there are most of them when the pulses are evenly spaced.
        bins = lead_bins + pulses * (grid.bins_in(-(-span // pulses), steps, power) + 1) - 1
        return Extent(power, lead_bins, (lead_bins << power) + span, bins)


class Tolerance(Record):
    """The terms of the χ² limit. `model.fixed.fit.chi_squared` has the formula."""

    noise: _Positive
    """The squared residual that noise may give one bin, in whitened counts²."""
    shape: _Share
    """The residual allowed in any pulse, as a share of its height."""
    off_line: _Share
    """The further residual allowed, as a share of the height's distance from the typical height."""
    pile_up: _Share
    """The further residual allowed, as a share of the pulse's overlap with its neighbours."""


class Noise(Record):
    """The measured noise."""

    source: Literal["noise file", "before triggers"]
    samples: int = Field(ge=0)
    autocovariance: tuple[float, ...] = Field(min_length=2)
    """In counts², from lag 0."""
    spectrum: tuple[float, ...] = Field(min_length=2)
    """One-sided, in counts²/Hz, evenly spaced from 0 to half the sample rate."""


class Resolution(Record):
    """Predicted standard deviations of an isolated pulse's height, in ADC counts."""

    sigma: _Positive
    """With the chosen whitener, under the measured noise."""
    sigma_exact: _Positive
    """With exact Toeplitz least squares."""
    sigma_by_order: dict[int, float]
    """With each whitener order that was tried."""


class PairError(Record):
    """Predicted rms errors in the heights of two pulses that overlap, in ADC counts."""

    noise: float = Field(ge=0)
    shape: float = Field(ge=0)
    """From changes of shape that the basis lacks."""

    @property
    def corrected(self) -> float:
        """The total error that is expected after the corrections on the ground."""
        return float(np.hypot(self.noise, _UNCORRECTED * self.shape))


class Units(Record):
    """How samples that are not 16-bit counts were made into them: a file's value is `zero + step * counts`."""

    step: Annotated[float, Field(ge=1e-100, le=1e100)]
    zero: Annotated[float, Field(ge=-1e101, le=1e101)]
    noise: float = Field(ge=0)
    """The scatter of the samples before they were rounded, in the file's units."""


class ChannelCalibration(Record):
    """Everything that the fit needs to know about one channel."""

    channel: int = Field(ge=0, lt=1 << 31)
    sample_period: _Positive
    polarity: Literal[1, -1]
    signed: bool
    """Whether the ADC's range is -32768 to 32767, not 0 to 65535."""
    basis: tuple[tuple[float, ...], ...] = Field(min_length=2, max_length=4)
    """The template, with a peak of 1, then its slope, then any shapes that pulses change by."""
    arrival: int = Field(ge=0)
    """The template's sample nearest to where it passes 1 % of its peak. It is a whole number, so the fractional part of
    an event's time comes from the fit alone."""
    curvature: float = Field(gt=-1 / 16, lt=1 / 16)
    """The share of its height that the linear fit misses in a pulse one sample away from its trigger."""
    mean_square_shift: float = Field(ge=0, le=1)
    """The mean squared distance, in samples², of the template's pulses from their triggers. The height that they lost
    on average is already in the template, so it is not corrected again."""
    max_shift: float = Field(gt=0, lt=128)
    """The furthest, in samples, that a trusted pulse's fitted arrival lies from where its trigger puts it."""
    decay_time: _Positive
    """Seconds in which the tail falls by a factor e."""
    typical_height: _Positive
    pulses_averaged: int = Field(ge=0)
    trigger: TriggerSettings
    window: WindowSettings
    whitener: Whitener
    tolerance: Tolerance
    noise: Noise
    resolution: Resolution
    pair_errors: dict[int, PairError]
    """The predicted errors with 2, 3 and 4 basis vectors."""
    heads: tuple[tuple[float, ...], tuple[float, ...]] | None = None
    """The start of the template and of its slope, with `PHASES` values to each sample, where they change too fast to be
    interpolated. See `basis_at`. Without these, every pulse is fitted as if it had the middle phase."""
    verdict: Literal["good", "doubtful"] | None = None
    """How the calibration did on pulses that it had not learned from. It is None if that was never checked."""
    reasons: tuple[str, ...] = ()
    """Why it is doubtful."""
    mean_residual: tuple[float, ...] = ()
    """What the template left of those pulses on average, in counts, from its first sample on."""
    misfit_share: _Share | None = None
    """The share of the calibration's own pulses that failed the χ² test."""
    units: Units | None = None
    """Every other level here is in counts. Without `units`, the files' values are those counts."""
    lineariser: Lineariser | None = None
    """If there is one, the template, the noise and every height are those of its output."""
    raw_template: tuple[float, ...] = ()
    """With a lineariser, the strongest line's pulse as the sensor itself gives it, for comparisons with a filter."""
    notes: tuple[str, ...] = ()
    """What a user should know, though it leaves the verdict as it is."""
    advice: str = ""
    """One recommendation: what to record, or an option that was tried on these data and helped."""
    second_look: int = Field(default=0, ge=0, le=32768)
    """The samples of a suspect's rise that `model.fixed.fit.second_look` damps, or 0 for no second look."""
    close_pairs: bool = False
    """Whether the retrigger correction was asked for, so that any core must have it."""
    rail: int | None = Field(default=None, ge=-32768, le=65535)
    """If the converter ends short of 16 bits, a pulse that reaches this level is flagged. It is just inside that."""
    efficiency: Efficiency | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if any(len(vector) != self.length for vector in self.basis) or not 8 <= self.length <= 32768:
            raise ValueError("the basis vectors must be equally long, from 8 to 32768 samples")
        if abs(max(self.basis[0]) - 1) > 1e-3 or min(self.basis[0]) < -1:
            raise ValueError("the template must have a peak of 1")
        if self.pair_errors.keys() != {2, 3, 4}:
            raise ValueError("pair_errors must be given for 2, 3 and 4 basis vectors")
        if max(self.arrival, self.trigger.delay) >= self.length:
            raise ValueError("the arrival and the trigger must lie inside the template")
        if self.heads and any(len(head) != len(self.heads[0]) or len(head) % PHASES for head in self.heads):
            raise ValueError(f"the heads must be equally long, with {PHASES} values to each sample")
        if self.heads and not 0 < len(self.heads[0]) <= PHASES * self.length:
            raise ValueError("the heads must not be empty, or longer than the template")
        return self

    @property
    def length(self) -> int:
        return len(self.basis[0])

    @property
    def step(self) -> float:
        """One count, in the files' units."""
        return self.units.step if self.units else 1.0

    @property
    def template(self) -> Floats:
        return np.array(self.basis[0])

    def basis_at(self, phase: int) -> Floats:
        """Return vectors × samples for a pulse of that phase: the basis at n + (phase - MIDDLE_PHASE)/PHASES."""
        return self.at_every_phase()[phase]

    def at_every_phase(self) -> Floats:
        """Return phases × vectors × samples, interpolated where there are no `heads`."""
        from scipy.interpolate import CubicSpline

        time, shifts = np.arange(self.length), (np.arange(PHASES) - MIDDLE_PHASE) / PHASES
        vectors = CubicSpline(time, self.basis, axis=1)(time + shifts[:, None]).swapaxes(0, 1).copy()
        if self.heads:
            heads = np.array(self.heads).reshape(2, -1, PHASES)
            vectors[:, :2, : heads.shape[1]] = heads.transpose(2, 0, 1)
        return vectors

    @property
    def bases(self) -> Floats:
        """Phases × vectors × samples. Without `heads` there is one phase, which serves for all."""
        return self.at_every_phase() if self.heads else np.array([self.basis])

    @property
    def needs_close_pairs(self) -> bool:
        """Whether a core must have the retrigger correction. One that came unasked is used only where it is found."""
        return self.trigger.echo is not None and (self.close_pairs or not self.second_look)

    def without_phases(self) -> Self:
        """Return the calibration with which to fit every pulse at the middle phase.

        Its χ² limit allows for the share of a shifted pulse that the template and its slope leave unexplained.
        """
        if not self.heads:
            return self
        bases, ends = self.bases, np.array([0, PHASES - 1])
        middle, shifted = self.whitener.apply(bases[MIDDLE_PHASE]), self.whitener.apply(bases[ends, 0])
        left = shifted - np.linalg.lstsq(middle.T, shifted.T)[0].T @ middle
        # What is left grows as the square of the shift.
        shares = np.linalg.norm(left, axis=1) / self.whitened_norm * (_LATEST * PHASES / (ends - MIDDLE_PHASE)) ** 2
        tolerance = self.tolerance.model_copy(update={"shape": float(np.clip(shares.max(), self.tolerance.shape, 1))})
        changes = {"basis": tuple(map(tuple, bases[MIDDLE_PHASE].tolist())), "heads": None, "tolerance": tolerance}
        return self.model_copy(update=changes | {"max_shift": min(self.max_shift + 0.5, 127.9)})

    @property
    def rise(self) -> int:
        """Samples from the start of the template to 90 % of its peak."""
        return int(np.argmax(self.template >= 0.9))

    @property
    def best_basis(self) -> int:
        """The fewest basis vectors whose error under pile-up is within 5 % of the least."""
        errors = {size: error.corrected for size, error in self.pair_errors.items()}
        return min(size for size in errors if errors[size] <= _WORTHWHILE * min(errors.values()))

    @property
    def sample_range(self) -> tuple[int, int]:
        return (-32768, 32767) if self.signed else (0, 65535)

    @property
    def whitened_norm(self) -> float:
        """The root sum of squares of the whitened template."""
        return float(np.linalg.norm(self.whitener.apply(self.template)))

    @property
    def halving(self) -> int:
        """The χ² limit takes the overlap of two pulses to halve every 2**halving samples, about one decay time."""
        return int(np.clip(np.rint(np.log2(self.decay_time / self.sample_period)), 0, 15))

    @property
    def max_sigma(self) -> float:
        """Above this, a height is flagged as uncertain."""
        return 10 * self.resolution.sigma

    @property
    def levels(self) -> Floats:
        """The tail level that a pulse of height 1 leaves under a pulse that arrives 0, 1, 2... samples later."""
        return np.pad(self.template[self.arrival :], (0, self.arrival))


class Calibration(Record):
    """Every channel of a detector. `ground.files.calibration` stores it."""

    channels: tuple[ChannelCalibration, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _suits_one_core(self) -> Self:
        if len({c.channel for c in self.channels}) != len(self.channels):
            raise ValueError("a channel appears twice")
        if len({len(c.basis) for c in self.channels}) != 1:
            raise ValueError("all channels must have the same number of basis vectors")
        return self
