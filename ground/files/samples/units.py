"""Between a file's own units, such as volts or radians, and the 16-bit counts that the engines take."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ....model.spec.calibration import Units
from ....model.spec.errors import MultipulseError
from ....model.spec.stream import Block
from ..formats import Samples

_TOP = 0xFFFF
_MOST_SAMPLES = 1 << 24
"""The units are chosen from this many samples at the start of a recording."""
_AMPLE_NOISE, _ENOUGH_NOISE, LEAST_NOISE = 16.0, 3.0, 1.0
"""The noise in counts: what is aimed at, what rounding raises by 0.5 %, and what it raises by 4 %."""
_AMPLE_ROOM, _LEAST_ROOM = 3.0, 1.1
"""The range of the counts over that of the data. The spare room is for pile-up and for larger pulses in later data."""
_OTHER_UNITS = 10.0
"""Data whose noise is this many times lower than their calibration's are taken to be in other units."""


@dataclass(frozen=True)
class Survey:
    """The range and the noise of a recording, in its own units."""

    extremes: tuple[float, float]
    low: float
    high: float
    """The highest level that three samples in a row reach, so that a glitch or a fill value does not count."""
    middle: float
    noise: float
    whole: bool
    """Whether every sample is a whole number."""
    leap: float
    """The largest step between two samples."""


def _scatter(values: Samples) -> float:
    """Estimate the noise from the steps between samples, in the quieter of many short stretches."""
    steps = np.diff(values[: 1 << 17].astype(float))
    stretches = steps[: len(steps) // 100 * 100].reshape(-1, 100).std(axis=1)
    stretches = stretches[stretches > 0]
    # Of stretches of white Gaussian noise, a fifth scatter by less than 0.92 of the truth.
    return float(np.quantile(stretches, 0.2) / 0.92 / np.sqrt(2)) if len(stretches) else 0.0


def _checked(blocks: Iterable[Block], name: str) -> Iterator[tuple[int, Block]]:
    position = 0
    for block in blocks:
        values = block.samples
        if values.dtype.kind == "f" and not -1e100 < float(values.min()) <= float(values.max()) < 1e100:
            with np.errstate(invalid="ignore"):
                wrong = np.argmin(np.abs(values.astype(float)) < 1e100)
            raise MultipulseError(f"{name}: sample {position + wrong} is {values[wrong]:g}; cut the file there")
        yield position, block
        position += len(values)


def _is_narrow(values: Samples) -> bool:
    return values.dtype.kind in "iu" and values.itemsize <= 2


def survey(blocks: Iterable[Block], name: str) -> Survey | None:
    """Measure a recording's raw blocks, or return None if they are stored as 16-bit counts."""
    rows = []
    for position, block in _checked(blocks, name):
        if _is_narrow(block.samples) or position >= _MOST_SAMPLES:
            break
        x = block.samples.astype(float)
        three = (x[:-2], x[1:-1], x[2:]) if len(x) > 2 else (x, x, x)
        held = np.maximum.reduce(three).min(), np.minimum.reduce(three).max()
        leap = np.abs(np.diff(x)).max(initial=0)
        rows.append((x.min(), x.max(), *held, np.median(x[::16]), _scatter(x), np.all(x == np.rint(x)), leap))
    if not rows:
        return None
    least, most, low, high, middle, noise, whole, leap = np.array(rows).T.tolist()
    levels = min(*low, *middle), max(*high, *middle), float(np.median(middle))
    return Survey((min(least), max(most)), *levels, float(np.median(noise[:-1] or noise)), all(whole), max(leap))


def _is_counts(data: Survey, noise: float) -> bool:
    low, high = data.extremes
    return (data.whole or noise >= _ENOUGH_NOISE) and low >= -0x8000 and high <= (_TOP if low >= 0 else 0x7FFF)


def choose_units(pulses: Survey | None, quiet: Survey | None) -> tuple[Units | None, Units | None]:
    """Return the units of the pulses and of the noise, which differ only in their zero. None means plain counts."""
    noise = min((data.noise for data in (pulses, quiet) if data and data.noise), default=0.0)
    if pulses is None or all(_is_counts(data, noise) for data in (pulses, quiet) if data):
        return None, None
    for zero in (-np.pi, 0.0):
        # A phase that wraps is given the whole 16 bits, so that the engines unwrap it as they do an ADC's.
        if pulses.leap > 1.8 * np.pi and zero - 1e-6 <= pulses.extremes[0] <= pulses.extremes[1] <= zero + 6.2832:
            units = Units(step=2 * np.pi / (_TOP + 1), zero=zero, noise=noise)
            return units, units
    span = max(pulses.high - pulses.low, 20 * noise) or 1.0
    step = max(noise / _AMPLE_NOISE, min(_AMPLE_ROOM * span / _TOP, noise / _ENOUGH_NOISE), _LEAST_ROOM * span / _TOP)
    step = float(np.ceil(step)) if pulses.whole else max(step, 1e-100)
    # Most of the spare room goes to the side to which the pulses go.
    upwards = pulses.high - pulses.middle >= pulses.middle - pulses.low
    zero = pulses.low - (step * _TOP - (pulses.high - pulses.low)) * (0.25 if upwards else 0.75)
    zeros = zero, (quiet.middle - step * _TOP / 2 if quiet else zero)
    first, second = (Units(step=step, zero=round(z) if pulses.whole else z, noise=noise) for z in zeros)
    return first, second


def to_counts(blocks: Iterable[Block], name: str, units: Units | None, noise: float | None) -> Iterator[Block]:
    """Convert raw blocks. `noise` is what the calibration expects, in counts, if there is a calibration.

    With `units`, a sample beyond 16 bits is held at the end of the range, so its pulse is flagged.
    """
    for position, block in _checked(blocks, name):
        values = block.samples
        if units is None and _is_narrow(values):
            yield block if values.dtype == np.uint16 else Block(values.astype(np.int32), block.breaks)
            continue
        exact = values if units is None else (values.astype(float) - units.zero) / units.step
        counts = np.rint(exact.astype(float)) if exact.dtype.kind == "f" else exact
        low = 0 if units else -0x8000
        if not low <= counts.min() <= counts.max() <= _TOP:
            outside = (counts < low) | (counts > _TOP)
            if units is None or (len(values) > 1000 and outside.mean() > 0.9):
                wrong, ends = np.argmax(outside), np.array([low, _TOP])
                lowest, highest = ends * units.step + units.zero if units else ends
                raise MultipulseError(
                    f"{name}: sample {position + wrong} is {values[wrong]:g}, but the 16-bit range is from "
                    f"{lowest:g} to {highest:g}; calibrate on data like these"
                )
        rounded = position == 0 and not np.array_equal(counts, exact)
        if rounded and 0.0 < _OTHER_UNITS * _scatter(exact) < (noise or _ENOUGH_NOISE):
            raise MultipulseError(
                f"{name}: the samples seem to be in other units than the calibration's, in which they have almost no "
                "noise; calibrate on data like these"
            )
        yield Block(counts.clip(low, _TOP).astype(np.int32), block.breaks)
