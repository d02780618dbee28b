"""Running a whole recording through the float reference or the bit-accurate model."""

from collections.abc import Callable, Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from .calibration import ChannelCalibration
from .core import FixedChannel
from .errors import MultipulseError
from .events import Table, to_events, to_fits
from .floating import FloatChannel
from .parameters import Parameters
from .stream import Block, Ints, Recording, closing_block

Advance = Callable[[int], None]
"""Told how many more samples are done."""


def feed(recording: Recording, calibration: ChannelCalibration, advance: Advance | None = None) -> Iterator[Block]:
    """What an engine is given: the recording's blocks, checked against the ADC's range, and a closing break."""
    low, high = calibration.sample_range
    for block in recording.blocks():
        outside = block.samples[(block.samples < low) | (block.samples > high)]
        if len(outside):
            raise MultipulseError(
                f"{recording.name}: a sample is {outside[0]}, but the calibration is for an ADC from {low} to {high}; "
                "calibrate on data like these"
            )
        yield block
        if advance:
            advance(len(block.samples))
    yield closing_block()


def fit_float(
    recording: Recording,
    calibration: ChannelCalibration,
    parameters: Parameters | None = None,
    *,
    arrivals: Ints | None = None,
    advance: Advance | None = None,
) -> Table:
    """Events from the float reference. Given `arrivals`, as whole positions, replace the trigger."""
    onsets = None if arrivals is None else np.asarray(arrivals) - calibration.arrival
    engine = FloatChannel(calibration, (parameters or Parameters()).grown_for([calibration]), onsets)
    with threadpool_limits(1):
        fits = [engine.push(block) for block in feed(recording, calibration, advance)]
    return to_events(np.concatenate(fits), recording)


def fit_fixed(
    recording: Recording,
    calibration: ChannelCalibration,
    parameters: Parameters | None = None,
    *,
    advance: Advance | None = None,
) -> Table:
    """Events from the bit-accurate model."""
    parameters = (parameters or Parameters()).grown_for([calibration])
    engine = FixedChannel(calibration, parameters)
    words = np.concatenate([engine.push(block) for block in feed(recording, calibration, advance)])
    return words_to_events(words, recording, parameters)


def words_to_events(words: Table, recording: Recording, parameters: Parameters) -> Table:
    """One channel's output words as an event table. The sample counter may wrap, but not twice between events."""
    fits = to_fits(words)
    # Two corrected arrivals can cross by twice the largest shift. A longer step back is the counter wrapping.
    crossing = 2 << (parameters.shift_bits - parameters.time_fraction)
    fits["position"] += np.cumsum(np.diff(fits["position"], prepend=0) < -crossing) * float(1 << parameters.time_bits)
    return to_events(fits, recording)
