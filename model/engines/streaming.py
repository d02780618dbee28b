"""Running a whole recording through the float reference or the bit-accurate model."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from ..spec.calibration import ChannelCalibration
from ..spec.errors import MultipulseError
from ..spec.events import Table, to_events, to_fits
from ..spec.parameters import Parameters
from ..spec.stream import Advance, Block, Ints, Recording, closing_block
from .fixed import FixedChannel
from .floating import FloatChannel

_BATCH = 1 << 13
_Block = TypeVar("_Block")


def feed(recording: Recording, calibration: ChannelCalibration, advance: Advance | None = None) -> Iterator[Block]:
    """Yield what an engine is given: the recording's blocks, checked against the ADC's range, and a closing break."""
    # Files often hold signed samples as unsigned words, which have the same bits.
    low, high = calibration.sample_range[0], 0xFFFF
    for block in recording.blocks():
        if block.samples.dtype != np.uint16 and (block.samples.min() < low or block.samples.max() > high):
            outside = block.samples[(block.samples < low) | (block.samples > high)]
            raise MultipulseError(
                f"{recording.name}: a sample is {outside[0]}, but the calibration is for an ADC from {low} to "
                f"{low + high}; calibrate on data like these"
            )
        yield block
        if advance:
            advance(len(block.samples))
    yield closing_block()


def stream_events(
    recording: Recording,
    calibration: ChannelCalibration,
    parameters: Parameters | None = None,
    *,
    fixed: bool = False,
    arrivals: Ints | None = None,
    advance: Advance | None = None,
    ahead: bool = True,
) -> Iterator[Table]:
    """Yield the events in batches. With `ahead`, one more thread reads and another triggers, meanwhile."""
    p = (parameters or Parameters()).grown_for([calibration])
    onsets = None if arrivals is None else np.asarray(arrivals) - calibration.arrival
    engine = FixedChannel(calibration, p) if fixed else FloatChannel(calibration, p, onsets)
    apart = _read_ahead if ahead else iter
    blocks = apart(map(engine.mark, apart(feed(recording, calibration, advance))))
    waiting, count, position = [], 0, 0.0

    def hand_over() -> Table:
        nonlocal position
        fits = _unwrap(to_fits(np.concatenate(waiting)), p, position) if fixed else np.concatenate(waiting)
        position = fits["position"][-1] if len(fits) else position
        return to_events(fits, recording)

    for delayed in blocks:
        if count >= _BATCH:
            yield hand_over()
            waiting, count = [], 0
        events = engine.fit(delayed)
        if len(events) or not waiting:
            waiting.append(events)
            count += len(events)
    yield hand_over()


def _read_ahead(blocks: Iterator[_Block]) -> Iterator[_Block]:
    with ThreadPoolExecutor(1) as thread:
        coming = deque(thread.submit(next, blocks, None) for _ in range(3))
        while (block := coming.popleft().result()) is not None:
            coming.append(thread.submit(next, blocks, None))
            yield block


def fit_float(
    recording: Recording,
    calibration: ChannelCalibration,
    parameters: Parameters | None = None,
    *,
    arrivals: Ints | None = None,
    advance: Advance | None = None,
) -> Table:
    """Fit a recording with the float reference. If given, `arrivals` are whole positions that replace the trigger."""
    return np.concatenate(list(stream_events(recording, calibration, parameters, arrivals=arrivals, advance=advance)))


def fit_fixed(
    recording: Recording,
    calibration: ChannelCalibration,
    parameters: Parameters | None = None,
    *,
    advance: Advance | None = None,
) -> Table:
    """Fit a recording with the bit-accurate model, which gives the same events as the hardware."""
    return np.concatenate(list(stream_events(recording, calibration, parameters, fixed=True, advance=advance)))


def words_to_events(words: Table, recording: Recording, parameters: Parameters) -> Table:
    """Convert the integers that the core sent for one channel to an event table."""
    return to_events(_unwrap(to_fits(words), parameters, 0), recording)


def _unwrap(fits: Table, parameters: Parameters, last: float) -> Table:
    """Undo the wraps of the sample counter since position `last`. It may not wrap twice between two events."""
    # Two corrected arrivals can cross by twice the largest shift. A longer step back is the counter wrapping.
    crossing, period = 2 << (parameters.shift_bits - parameters.time_fraction), float(1 << parameters.time_bits)
    wraps = last // period + np.cumsum(np.diff(fits["position"], prepend=last % period) < -crossing)
    fits["position"] += wraps * period
    return fits
