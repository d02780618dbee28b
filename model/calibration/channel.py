"""Calibrating one channel, by fitting its own pulses with ever better templates."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from ..engines.floating import FloatChannel
from ..fixed.frontend.trigger import Trigger, unit_kernel
from ..fixed.io.image import Image
from ..spec.calibration import ChannelCalibration, Noise, PairError, TriggerSettings
from ..spec.errors import MultipulseError
from ..spec.events import Table
from ..spec.parameters import Parameters, check_limits
from ..spec.stream import Block, Floats, Ints, Recording, as_signed, closing_block, excerpt, place
from .arrival import flatten_arrival
from .basis import learn_basis
from .chi_squared_limit import learn_limit, lenient
from .noise import MeasuredNoise, before_triggers, measure_noise, without_pulses
from .retrigger import choose_echo
from .settings import (
    choose_length,
    choose_trigger,
    choose_trigger_length,
    choose_window,
    curvature,
    excess_noise,
    fit_window,
    max_shift,
)
from .shape import LONGEST, Shape
from .survey import Pulses, find_polarity, find_pulses, shifts_of, wraps
from .template import REALIGN, Fitted, lay_pulses, measure_shape, rough_shape
from .whitener import fit_whitener

# More data than this no longer improves a calibration, and reading no more bounds the time and memory that it takes.
_MOST_SAMPLES = 1 << 22
_MOST_PULSES = 4000
_MOST_ROUNDS = 8
_SETTLED = 1e-4


def calibrate_channel(
    pulses: Recording,
    noise: Recording | None = None,
    *,
    order: int | None = None,
    trigger_length: int | None = None,
    basis: int = 2,
    close_pairs: bool = False,
) -> ChannelCalibration:
    """Calibrate one channel from the start of its recordings. Without `noise`, the samples before each trigger serve.

    `order` is the whitener's and `trigger_length` the trigger kernel's, and both are chosen if they are not given. Each
    pulse is fitted with `basis` vectors. With `close_pairs` the trigger looks for a second pulse on a rising edge.
    """
    check_options(order, trigger_length, basis)
    if noise is not None and not np.isclose(noise.sample_period, pulses.sample_period, rtol=1e-4, atol=0):
        raise MultipulseError(
            f"{noise.name}: sampled every {noise.sample_period:g} s, but {pulses.name} every "
            f"{pulses.sample_period:g} s; give the noise that was taken with these pulses"
        )
    data = excerpt(pulses, 0, _MOST_SAMPLES)
    quiet = None if noise is None else excerpt(noise, 0, _MOST_SAMPLES)
    if wraps(data):
        data, quiet = as_signed(data), quiet and as_signed(quiet)
    # The matrices are small, and threads only get in each other's way.
    with threadpool_limits(1):
        with _blaming(pulses):
            calibrator = _Calibrator(pulses, data, trigger_length)
        with _blaming(noise or pulses):
            calibrator.learn_noise(quiet)
        with _blaming(pulses):
            calibration = calibrator.refine(order, basis, close_pairs)
            Image.of(calibration, Parameters().grown_for([calibration]))  # Refuses one that could overflow a word.
            return calibration


def check_options(order: int | None, trigger_length: int | None, basis: int) -> None:
    given = {"order": order, "trigger_length": trigger_length, "basis_vectors": basis}
    check_limits({name: value for name, value in given.items() if value is not None})


@contextmanager
def _blaming(recording: Recording) -> Iterator[None]:
    """Name the recording in any error, and turn a numerical failure into one that a user can act on."""
    try:
        yield
    except MultipulseError as error:
        raise MultipulseError(f"{recording.name}: {error}") from None
    except (ValueError, np.linalg.LinAlgError) as error:
        cause = " ".join(str(error).split())[:200]
        raise MultipulseError(f"{recording.name}: does not look like microcalorimeter data ({cause})") from error


class _Calibrator:
    """One channel's calibration in progress: its data, and the best template and noise so far."""

    def __init__(self, recording: Recording, data: Block, trigger_length: int | None) -> None:
        self._recording, self._trigger_length = recording, trigger_length
        self._polarity, self._signed = find_polarity(data), bool(data.samples.min() < 0)
        found, scale = find_pulses(Block(self._polarity * data.samples, data.breaks))
        stop = int(found.anchors[_MOST_PULSES]) if len(found.anchors) > _MOST_PULSES else len(data.samples)
        self._data = Block(data.samples[:stop], data.breaks[:stop])
        self._upright = Block(self._polarity * self._data.samples, self._data.breaks)
        found = Pulses(found.anchors[:_MOST_PULSES], found.heights[:_MOST_PULSES], found.usable[:_MOST_PULSES])
        self._shape: Shape = rough_shape(self._upright, found, scale)
        self._onsets = np.maximum(found.anchors - self._shape.rise - scale, 0)
        self._residual: Floats = self._upright.samples.astype(float)
        self._mean_square_shift = 0.0
        self._quiet: list[Floats] | None = None

    def learn_noise(self, quiet: Block | None) -> None:
        if quiet is not None:
            self._quiet = without_pulses(quiet, self._shape)
            self._signed |= bool(quiet.samples.min() < 0)
        self._measure_noise()

    def _measure_noise(self) -> MeasuredNoise:
        window, pieces = choose_window(self._shape.decay, self._shape.rise), self._quiet
        if pieces is None:
            pieces = before_triggers(self._data, self._residual, self._onsets, self._shape)
        return measure_noise(pieces, window.lead + window.reach)

    def refine(self, order: int | None, size: int, close_pairs: bool) -> ChannelCalibration:
        """Settle the template, and then learn all that depends on it, for a basis of `size` vectors."""
        rough = self._shape
        if not self._settle(plain_tails=False):
            self._shape = rough
            self._settle(plain_tails=True)
        calibration = self._assemble(order)
        if close_pairs:
            calibration = calibration.model_copy(update={"trigger": self._with_retrigger_correction(calibration)})
        fits, evidence = self._fit(calibration)
        onsets = self._fired(calibration) - calibration.trigger.delay
        basis, errors = learn_basis(calibration, self._upright, onsets, fits)
        calibration = calibration.model_copy(update={"basis": _stored(basis[:size]), "pair_errors": errors})
        if size > 2:
            fits, evidence = self._fit(calibration)
            basis, bend = flatten_arrival(calibration, onsets, fits)
            calibration = calibration.model_copy(update={"basis": _stored(basis), "curvature": bend})
        return calibration.model_copy(update={"tolerance": learn_limit(calibration, fits, evidence)})

    def _settle(self, *, plain_tails: bool) -> bool:
        """Average until the template stops changing. False if it runs away instead.

        At a high rate an error far down the tail is subtracted from many later pulses, and can come back larger.
        `plain_tails` breaks that loop.
        """
        steps: list[float] = []
        for _ in range(_MOST_ROUNDS):
            before = self._shape
            self._average_again(self._assemble(order=1), plain_tails)
            steps.append(_difference(before, self._shape))
            if steps[-1] < _SETTLED:
                break
            if len(steps) > 2 and steps[-1] > steps[-2] > steps[-3]:
                return False
        return True

    def _fired(self, calibration: ChannelCalibration) -> Ints:
        return np.flatnonzero(Trigger(calibration).push(self._data).fires)

    def _with_retrigger_correction(self, calibration: ChannelCalibration) -> TriggerSettings:
        trigger, samples = calibration.trigger, self._upright.samples
        output = np.convolve(samples, unit_kernel(trigger.length))[: len(samples)]
        echo = choose_echo(calibration.template, trigger, output, self._fired(calibration))
        return trigger.model_copy(update={"echo": echo})

    def _fit(self, calibration: ChannelCalibration) -> tuple[Table, Table]:
        """Return the float engine's events, and what the χ² test saw of each."""
        engine = FloatChannel(calibration, Parameters().grown_for([calibration]))
        fits, evidence = zip(*((engine.push(b), engine.evidence) for b in (self._data, closing_block())), strict=True)
        return np.concatenate(fits), np.concatenate(evidence)

    def _average_again(self, calibration: ChannelCalibration, plain_tails: bool) -> None:
        """Fit the pulses, and measure the template again with each pulse's neighbours subtracted."""
        fits = self._fit(calibration)[0]
        self._onsets = self._fired(calibration) - calibration.trigger.delay
        shifts = shifts_of(fits, self._onsets, calibration)
        basis = place((self._shape.with_plain_tail() if plain_tails else self._shape).basis, 0, calibration.length)
        amplitudes = fits["height"][:, None] * np.column_stack([np.ones(len(fits)), -shifts])
        self._residual = self._upright.samples - lay_pulses(self._upright, basis, self._onsets, amplitudes)
        pulses = Pulses(self._onsets, fits["height"], fits["flags"] == 0)
        kept = shifts[pulses.usable & (np.abs(shifts) <= REALIGN)]
        self._mean_square_shift = float(np.mean(kept**2)) if len(kept) else 0.0
        margin = self._shape.rise // 4 + 4
        span = min(margin + self._shape.rise + int(12 * self._shape.decay), LONGEST)
        self._shape = measure_shape(self._upright, pulses, margin, span, Fitted(basis, shifts, self._residual))

    def _assemble(self, order: int | None) -> ChannelCalibration:
        """Make a calibration from the present template, with two basis vectors and a loose χ² limit."""
        shape, period = self._shape, self._recording.sample_period
        measured, window = self._measure_noise(), choose_window(shape.decay, shape.rise)
        trigger_length = self._trigger_length or choose_trigger_length(shape, measured)
        # The firmware scales threshold, sigma and χ² limit together, so all three must start from the same noise.
        noise = replace(measured, power=measured.power * excess_noise(measured, trigger_length, self._residual) ** 2)
        trigger = choose_trigger(shape, noise, trigger_length)
        whitener, resolution = fit_whitener(shape, noise, window, order)
        length = choose_length(shape, whitener)
        return ChannelCalibration(
            channel=self._recording.channel,
            sample_period=period,
            polarity=1 if self._polarity > 0 else -1,
            signed=self._signed,
            basis=_stored(place(shape.basis, 0, length)),
            arrival=shape.arrival,
            curvature=curvature(shape, whitener, window),
            mean_square_shift=self._mean_square_shift,
            max_shift=max_shift(shape, whitener),
            decay_time=shape.decay * period,
            typical_height=shape.height,
            pulses_averaged=shape.count,
            trigger=trigger,
            window=fit_window(window, length),
            whitener=whitener,
            tolerance=lenient(whitener, noise),
            noise=Noise(
                source="before triggers" if self._quiet is None else "noise file",
                samples=noise.samples,
                autocovariance=tuple(measured.autocovariance),
                spectrum=tuple(2 * period * measured.power),
            ),
            resolution=resolution,
            pair_errors=dict.fromkeys((2, 3, 4), PairError(noise=resolution.sigma, shape=0)),
        )


def _stored(basis: Floats) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, np.round(basis, 10).tolist()))


def _difference(a: Shape, b: Shape) -> float:
    """The rms difference of two templates over their first five decay times, wherever each was cut to start."""
    time = np.arange(a.rise + int(5 * a.decay))
    first, second = (place(shape.values, a.arrival - shape.arrival, len(time)) for shape in (a, b))
    return float(np.sqrt(np.mean((first - second) ** 2)))
