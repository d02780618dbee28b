"""What is known about each channel. These classes are also the schema of the calibration file."""

from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from . import grid
from .constants import RETRIGGER_WORDS
from .stream import Floats

_Count = Annotated[int, Field(ge=1, le=65535)]
_Positive = Annotated[float, Field(gt=0)]
_Share = Annotated[float, Field(ge=0, le=1)]
_UNCORRECTED = 0.1
"""About the share of a shape's error that the corrections leave."""
_WORTHWHILE = 1.05


class Record(BaseModel):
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
    """The most that a pulse adds to the trigger's output after it has fired, over its peak."""

    stride: int = Field(ge=0, le=7)
    """Each value stands for 2 to this power samples."""
    values: tuple[Annotated[float, Field(ge=-1.9, le=1.9)], ...] = Field(max_length=RETRIGGER_WORDS - 1)


class TriggerSettings(Record):
    """Times are in samples. `model.fixed.frontend.trigger` describes the rule."""

    length: int = Field(ge=2, le=63)
    """Samples that the line is extrapolated from. The paper's kernel has 5."""
    threshold: float = Field(gt=0, lt=65536)
    """In ADC counts above that line."""
    peak: int = Field(ge=0, le=65535)
    """Where in the template the trigger's output peaks."""
    hold: _Count
    """How long a peak must stand unbeaten."""
    shadow: float = Field(ge=0, lt=1)
    """The share of a peak that is added to the threshold, to ride over that pulse's ringing."""
    fade: _Count
    """The time in which that addition halves."""
    echo: Echo | None = None
    """For close pairs."""

    @property
    def delay(self) -> int:
        """From the template's first sample to the sample on which the trigger fires."""
        return self.peak + self.hold


class Extent(NamedTuple):
    """How large a channel's windows can get."""

    coarsest: int
    """The longest row sums 2 to this power samples."""
    lead_rows: int
    samples: int
    rows: int


class WindowSettings(Record):
    """Times are in samples. `model.fixed.frontend.windower` describes the rule."""

    lead: _Count
    """How far a window starts before its first pulse."""
    reach: _Count
    """How far it may run after its first pulse."""
    settle: _Count
    """A pulse this far from the end is reported."""
    guard: _Count
    """A window that could go on does not end this soon after a pulse."""

    @model_validator(mode="after")
    def _makes_progress(self) -> Self:
        if self.settle > self.reach:
            raise ValueError("settle must not exceed reach")
        return self

    def extent(self, length: int, pulses: int, steps: int) -> "Extent":
        """For a template of `length` samples, in a core of those parameters."""
        power = grid.coarsest(length, steps)
        lead_rows, span = -(-self.lead >> power), self.reach + (pulses + 1) * self.guard + (1 << power)
        # Rows grow, so there are most of them when the pulses are evenly spaced.
        rows = lead_rows + pulses * (grid.rows_in(-(-span // pulses), steps, power) + 1) - 1
        return Extent(power, lead_rows, (lead_rows << power) + span, rows)


class Tolerance(Record):
    """What a fit may leave unexplained. `model.fixed.fit.chi_squared` describes the rule."""

    noise: _Positive
    """The square of a row's residual, in whitened counts²."""
    shape: _Share
    off_line: _Share
    pile_up: _Share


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
        return float(np.hypot(self.noise, _UNCORRECTED * self.shape))


class ChannelCalibration(Record):
    """One channel."""

    channel: int = Field(ge=0, lt=1 << 31)
    sample_period: _Positive
    polarity: Literal[1, -1]
    signed: bool
    """Whether the ADC's range is -32768 to 32767, not 0 to 65535."""
    basis: tuple[tuple[float, ...], ...] = Field(min_length=2, max_length=4)
    """The template, with a peak of 1, then its finite difference, then any shapes that pulses change by."""
    arrival: int = Field(ge=0)
    """The template's sample nearest to where it passes 1 % of its peak. Being whole, it leaves each event's
    fraction of a sample to the fit alone."""
    curvature: float = Field(gt=-1 / 16, lt=1 / 16)
    """The share of its height that the linear fit misses in a pulse one sample away from its trigger."""
    mean_square_shift: float = Field(ge=0, le=1)
    """Of the pulses that made the template. Their average loss is already in it, so it is not corrected again."""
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
    """With each number of basis vectors."""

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
        return self

    @property
    def length(self) -> int:
        return len(self.basis[0])

    @property
    def template(self) -> Floats:
        return np.array(self.basis[0])

    @property
    def rise(self) -> int:
        """Samples from the start of the template to 90 % of its peak."""
        return int(np.argmax(self.template >= 0.9))

    @property
    def best_basis(self) -> int:
        """The fewest vectors that do within 5 % as well under pile-up as any number would."""
        errors = {size: error.corrected for size, error in self.pair_errors.items()}
        return min(size for size in errors if errors[size] <= _WORTHWHILE * min(errors.values()))

    @property
    def sample_range(self) -> tuple[int, int]:
        return (-32768, 32767) if self.signed else (0, 65535)

    @property
    def whitened_norm(self) -> float:
        return float(np.linalg.norm(self.whitener.apply(self.template)))

    @property
    def halving(self) -> int:
        """Pile-up is taken to halve in 2 to this power samples, which is near the decay time."""
        return int(np.clip(np.rint(np.log2(self.decay_time / self.sample_period)), 0, 15))

    @property
    def max_sigma(self) -> float:
        """Above this, a height is flagged as uncertain."""
        return 10 * self.resolution.sigma

    @property
    def levels(self) -> Floats:
        """What a unit pulse adds to the signal at the arrival of a pulse 0, 1, 2... samples later."""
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
