"""Calibrating one channel: its template and noise, any lineariser, its trigger, and then a check of the whole."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.signal import fftconvolve
from threadpoolctl import threadpool_limits

from ..engines.frontend.marks import BREAK
from ..engines.frontend.trigger import Trigger
from ..fixed.frontend.trigger import impulse_response
from ..fixed.io.image import Image
from ..spec.calibration import ChannelCalibration, Lineariser, Noise, PairError, Resolution
from ..spec.errors import MultipulseError
from ..spec.parameters import Parameters, check_limits
from ..spec.stream import Block, Floats, Recording, as_signed, excerpt, nearest, place, unwrapped
from .advice import recommend
from .basis import learn_basis
from .chi_squared_limit import learn_limit, lenient
from .corner import sharpened_heads
from .faint import choose_faint, measure_efficiency, widened_for_faint
from .lineariser.learning import Outcome, learn_lineariser
from .pile_up import highest_pile
from .readout.held import Held, find_held, refuse_suppressed, spoiled_stretches, without
from .readout.noise import MeasuredNoise, before_triggers, measure_noise, without_pulses
from .retrigger import choose_echo, is_plausible
from .settings import choose_length, choose_window, curvature, fit_window, max_shift, suspect_rise, widened_max_shift
from .template.learning import Learned, lay_pulses, learn_template
from .template.shape import Shape, sampled, start_of
from .template.survey import Pulses, find_polarity, find_pulses, segment_edges, wraps
from .trigger import PAPER_LENGTH, aligned_start, choose_kernel, choose_trigger, excess_noise
from .validation import Checked, check, fit_block, is_too_slow
from .whitener import fit_whitener

# More data than this no longer improves a calibration, and reading no more bounds the time and memory that it takes.
_MOST_SAMPLES = 1 << 22
_MOST_PULSES = 4000
_ENOUGH, _MOST_FILLED = 40, 0.1
"""So many pulses make a template. A calibration is doubtful with more constant stretches than this for each pulse."""
_HANDFUL = 4
"""If no template can be learned from this many pulses or fewer, their number is taken to be the cause."""


def calibrate_channel(
    pulses: Recording,
    noise: Recording | None = None,
    *,
    order: int | None = None,
    trigger_length: int | None = None,
    basis: int = 2,
    close_pairs: bool = False,
    linearise: bool | None = None,
) -> ChannelCalibration:
    """Calibrate one channel from the start of its recordings. Without `noise`, the samples before each trigger serve.

    `order` is the whitener's and `trigger_length` the trigger kernel's, and both are chosen if they are not given. Each
    pulse is fitted with `basis` vectors. The trigger looks for a second pulse on a rising edge if that fires no more
    often than chance allows, or with `close_pairs` in any case.
    A lineariser is kept if it helps, unless `linearise` says whether to have one.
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
    signed = any(block.samples.min(initial=0) < 0 for block in (data, quiet) if block)
    # The matrices are small, and threads only get in each other's way.
    with threadpool_limits(1):
        with _blaming(pulses):
            refuse_suppressed(data)
            polarity, data, learned = _learn_template(data)
            held, all_pulses = find_held(data, polarity), len(learned.times)
            data, learned = _without_held(data, polarity, learned, held)

        def first_pass(lineariser: Lineariser | None) -> tuple[ChannelCalibration, Shape, MeasuredNoise]:
            with _blaming(pulses):
                shape = sampled(learned, start_of(learned))
            with _blaming(noise or pulses):
                measured = _measure_noise(learned, shape, data, quiet, lineariser.gain if lineariser else 1)
            with _blaming(pulses):
                first = _first_calibration(shape, measured, pulses, order)
                return _changed(first, polarity=polarity, signed=signed, lineariser=lineariser), shape, measured

        (calibration, raw, measured), outcome = first_pass(None), Outcome(None)
        with _blaming(pulses):
            if linearise or (linearise is None and not is_too_slow(calibration)):
                outcome = learn_lineariser(calibration, learned, raw, measured.variance, data, forced=bool(linearise))
            if outcome.lineariser:
                data, learned = _learn_linear(_changed(calibration, lineariser=outcome.lineariser), data)
            elif linearise:
                raise MultipulseError(f"no lineariser can be learned from these pulses. {outcome.lacking}")
        calibration, shape, measured = (
            first_pass(outcome.lineariser) if outcome.lineariser else (calibration, raw, measured)
        )
        with _blaming(pulses):
            calibration = _with_trigger(calibration, learned, shape, measured, data, trigger_length)
            if outcome.lineariser:
                (aligned,) = _stored([place(raw.values, calibration.arrival - raw.arrival, calibration.length)])
                calibration = _changed(calibration, raw_template=aligned)
            calibration = _with_echo(calibration, data, close_pairs)
            calibration = _with_faint(calibration, learned, measured)
            if held.rail is not None and not outcome.lineariser:
                calibration = _with_rail(calibration, held.rail)
            complete = partial(_complete, calibration, learned, data)
            calibration = _advised(complete(basis), outcome, complete)
            calibration = _noting_filled(calibration, held, all_pulses)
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


def _learn_template(data: Block) -> tuple[int, Block, Learned]:
    """Return the pulses' polarity, as much of the data as is worth using, and the template."""
    polarity = find_polarity(unwrapped(data))
    try:
        return _learn_upright(data, polarity)
    except _TooFewPulses:
        # A handful of pulses do not outweigh the noise's own skew, so they may go the other way.
        with suppress(MultipulseError, ValueError, np.linalg.LinAlgError):
            return _learn_upright(data, -polarity)
        raise


class _TooFewPulses(MultipulseError):
    pass


def _learn_upright(data: Block, polarity: int) -> tuple[int, Block, Learned]:
    samples = polarity * unwrapped(data, polarity).samples.astype(np.int64)
    found, scale = find_pulses(Block(samples, data.breaks))
    stop = found.anchors[_MOST_PULSES] if len(found.anchors) > _MOST_PULSES else None
    data, found = (
        Block(data.samples[:stop], data.breaks[:stop]),
        Pulses(found.anchors[:_MOST_PULSES], found.heights[:_MOST_PULSES]),
    )
    try:
        # Nothing tells one pulse from a glitch.
        if len(found.anchors) > 1:
            return polarity, data, learn_template(Block(samples[:stop], data.breaks), found, scale)
    except (MultipulseError, ValueError, np.linalg.LinAlgError):
        if len(found.anchors) > _HANDFUL:
            raise
    raise _TooFewPulses(
        f"too few pulses stand out from the noise to calibrate from (only {len(found.anchors)}); give a longer run"
    )


def _without_held(data: Block, polarity: int, learned: Learned, held: Held) -> tuple[Block, Learned]:
    """Learn again without the pulses that have held samples, unless that would leave too few."""
    if (spoiled := held.clipped | held.filled).any():
        with suppress(MultipulseError, ValueError, np.linalg.LinAlgError):
            _, rest, again = _learn_upright(without(data, *spoiled_stretches(spoiled, learned.spline.scales)), polarity)
            if len(again.times) >= min(_ENOUGH, len(learned.times) // 2):
                return rest, again
    return data, learned


def _with_rail(cal: ChannelCalibration, rail: int) -> ChannelCalibration:
    """The firmware knows the ends of 16 bits by itself. Noise can carry a pulse to the rail from just short of it."""
    if rail in cal.sample_range:
        return cal
    margin = round(3 * np.sqrt(cal.noise.autocovariance[0]) + 3 * cal.resolution.sigma)
    return _changed(cal, rail=int(np.clip(rail - cal.polarity * margin, *cal.sample_range)) or -cal.polarity)


def _noting_filled(cal: ChannelCalibration, held: Held, pulses: int) -> ChannelCalibration:
    notes, runs = [], int(np.sum(held.filled[1:] & ~held.filled[:-1]))
    if held.rail is not None:
        notes.append(f"Some pulses reach the converter's rail at {held.rail}. Those are flagged.")
    fault = (
        f"In {runs} places the samples are constant, as where a readout has filled in lost packets. They were left "
        "out, and a pulse that has such a glitch is flagged."
    )
    if runs > _MOST_FILLED * pulses:
        return _changed(cal, verdict="doubtful", reasons=(*cal.reasons, fault), notes=(*cal.notes, *notes))
    return _changed(cal, notes=(*cal.notes, *notes, *[fault] * bool(runs)))


def _learn_linear(cal: ChannelCalibration, data: Block) -> tuple[Block, Learned]:
    """Return the data with a break at each jump of the resting level, and the template of the lineariser's output."""
    marked = Trigger(cal).push(data)
    linear = Block(marked.values[cal.trigger.delay :].astype(np.int64), marked.marks & BREAK != 0)
    return Block(data.samples, linear.breaks), learn_template(linear, *find_pulses(linear))


def _measure_noise(learned: Learned, shape: Shape, data: Block, quiet: Block | None, gain: float) -> MeasuredNoise:
    """`gain` is that of any lineariser, which does nothing else to noise at rest."""
    onsets = np.clip(learned.times + start_of(learned), 0, len(data.samples) - 1).astype(int)
    if quiet:
        pieces = [gain * piece for piece in without_pulses(unwrapped(quiet), shape)]
    else:
        pieces = before_triggers(data, learned.residual, onsets, shape)
    window = choose_window(shape.span, shape.rise)
    return replace(measure_noise(pieces, window.lead + window.reach), from_file=quiet is not None)


def _first_calibration(
    shape: Shape, noise: MeasuredNoise, recording: Recording, order: int | None
) -> ChannelCalibration:
    """Make a calibration for upright samples, with two basis vectors, the paper's trigger and a loose χ² limit."""
    period, window = recording.sample_period, choose_window(shape.span, shape.rise)
    whitener, resolution = fit_whitener(shape, noise, window, order)
    length = choose_length(shape, whitener)
    return ChannelCalibration(
        channel=recording.channel,
        sample_period=period,
        polarity=1,
        signed=False,
        basis=_stored(place(shape.basis, 0, length)),
        heads=_heads(shape),
        arrival=shape.arrival,
        curvature=curvature(shape.basis, whitener, window),
        mean_square_shift=0,
        max_shift=max_shift(shape, whitener),
        decay_time=shape.decay * period,
        typical_height=shape.height,
        pulses_averaged=shape.count,
        trigger=choose_trigger(shape, noise, PAPER_LENGTH),
        window=fit_window(window, length),
        whitener=whitener,
        tolerance=lenient(whitener, noise),
        noise=Noise(
            source="noise file" if noise.from_file else "before triggers",
            samples=noise.samples,
            autocovariance=tuple(noise.autocovariance),
            spectrum=tuple(2 * period * noise.power),
        ),
        resolution=resolution,
        pair_errors=dict.fromkeys((2, 3, 4), PairError(noise=resolution.sigma, shape=0)),
    )


def _with_trigger(
    cal: ChannelCalibration, learned: Learned, shape: Shape, noise: MeasuredNoise, data: Block, length: int | None
) -> ChannelCalibration:
    """Choose the trigger, and sample the template again to suit its timing."""
    # The firmware scales threshold, sigma and χ² limit together, so all three must start from the same noise.
    excess = excess_noise(noise, impulse_response(length or max(cal.rise // 2, PAPER_LENGTH)), learned.residual)
    noise = replace(noise, power=noise.power * excess**2)
    whitener = cal.whitener.model_copy(update={"noise_rms": cal.whitener.noise_rms * excess})
    resolution = Resolution(
        sigma=cal.resolution.sigma * excess,
        sigma_exact=cal.resolution.sigma_exact * excess,
        sigma_by_order={order: sigma * excess for order, sigma in cal.resolution.sigma_by_order.items()},
    )
    cal = _changed(cal, whitener=whitener, resolution=resolution, tolerance=lenient(whitener, noise))
    kernel = (length, 0) if length else choose_kernel(cal, shape, noise, learned, data)
    start = aligned_start(learned, impulse_response(*kernel))
    shape = sampled(learned, start)
    basis, trigger = _stored(place(shape.basis, 0, cal.length)), choose_trigger(shape, noise, *kernel)
    # A window must see enough of its last pulse to fit it.
    window = cal.window.model_copy(update={"guard": max(cal.window.guard, shape.arrival + 4)})
    cal = _changed(
        cal,
        window=window,
        basis=basis,
        heads=_heads(shape),
        arrival=shape.arrival,
        typical_height=shape.height,
        trigger=trigger,
    )
    return _changed(cal, heads=_stored(sharpened_heads(cal, learned, start, data)))


def _with_echo(cal: ChannelCalibration, data: Block, forced: bool) -> ChannelCalibration:
    weights, marked = impulse_response(cal.trigger.length, cal.trigger.smoothing), Trigger(cal).push(data)
    output = fftconvolve(marked.values[cal.trigger.delay :], weights)[: len(data.samples)]
    fired = np.flatnonzero(marked.fires)
    # A full window ends at the next onset. With fewer samples of its last pulse, it would be singular.
    echo = choose_echo(cal.template, cal.trigger, output, fired, least_gap=cal.arrival + 3)
    keen = _changed(cal, trigger=cal.trigger.model_copy(update={"echo": echo}), close_pairs=forced)
    return keen if forced or is_plausible(echo, fired, int(Trigger(keen).push(data).fires.sum())) else cal


def _with_faint(cal: ChannelCalibration, learned: Learned, noise: MeasuredNoise) -> ChannelCalibration:
    faint = choose_faint(cal, noise, learned.residual, float(np.quantile(learned.heights, 0.99)))
    cal = _changed(cal, trigger=cal.trigger.model_copy(update={"faint": faint}))
    return _changed(cal, max_shift=widened_for_faint(cal, noise), efficiency=measure_efficiency(cal))


def _complete(cal: ChannelCalibration, learned: Learned, data: Block, size: int) -> Checked:
    """Add what is learned from the engine's own fit of the data: further vectors, the χ² limit and the verdict."""
    fits, evidence = fit_block(cal, data)
    onsets = np.flatnonzero(Trigger(cal).push(data).fires) - cal.trigger.delay
    # Further vectors are learned on whole samples, so each pulse is moved by the phase that the engine takes out.
    phases, starts = fits["position"] - onsets - cal.arrival - evidence["shift"], segment_edges(data)
    times = learned.times - np.append(phases, 0)[nearest(onsets, learned.times + start_of(learned))]
    samples = learned.residual + lay_pulses(learned.spline, times, learned.heights, starts)
    basis, errors = learn_basis(cal, samples, starts, onsets, fits, evidence["shift"])
    bend = curvature(basis[:size], cal.whitener, cal.window)
    cal = _changed(cal, basis=_stored(basis[:size]), curvature=bend, pair_errors=errors)
    cal = _changed(cal, max_shift=widened_max_shift(cal, fits, evidence))
    fits, evidence = fit_block(cal, data)
    cal = _changed(cal, tolerance=learn_limit(cal, fits, evidence), second_look=suspect_rise(cal))
    if cal.lineariser:
        highest = highest_pile(cal, fit_block(cal, data)[0])
        cal = _changed(cal, lineariser=cal.lineariser.model_copy(update={"highest_pile": highest}))
    return check(cal, learned, data)


def _advised(checked: Checked, outcome: Outcome, again: Callable[[int], Checked]) -> ChannelCalibration:
    """Add the notes and the one recommendation. A lineariser does more than any option, so its needs come first."""
    cal, notes = checked.calibration, [checked.band] * bool(checked.band)
    if outcome.lacking:
        fault = "Its pulses do not add, and these data cannot teach a lineariser that is shown to make them."
        if outcome.is_strong:
            reason = f"{fault} Heights on a tail may be wrong with no flag."
            cal = _changed(cal, verdict="doubtful", reasons=(*cal.reasons, reason))
        else:
            notes.append(fault)
    return _changed(cal, notes=notes, advice=outcome.lacking or recommend(checked, again))


def _changed(cal: ChannelCalibration, **changes: object) -> ChannelCalibration:
    """Unlike `model_copy`, this checks the result."""
    return ChannelCalibration.model_validate(dict(cal) | changes)


def _heads(shape: Shape) -> tuple[tuple[float, ...], tuple[float, ...]]:
    template, slope = _stored(shape.heads or ())
    return template, slope


def _stored(vectors: Iterable[Floats]) -> tuple[tuple[float, ...], ...]:
    return tuple(tuple(np.round(vector, 10).tolist()) for vector in vectors)
