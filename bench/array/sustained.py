"""Sustained rates: Poisson arrivals through the Verilated ADC port, which is never stalled."""

import time
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from multipulse.ground.files.telemetry import Packets
from multipulse.model import ChannelCalibration, Parameters, calibrate_channel
from multipulse.model.engines.streaming import feed
from multipulse.model.fixed.core import FixedChannel
from multipulse.model.spec.stream import ArrayRecording
from multipulse.sim import Detector
from multipulse.sim.verilator.paced import run_paced

KINDS = 4
"""Detectors that differ in shape and noise, which the channels take in turn. Each channel has its own pulses."""


@cache
def detectors(sample_period: float, decay: float, order: int) -> list[tuple[Detector, ChannelCalibration]]:
    found = []
    for kind in range(KINDS):
        rise = max(decay / 18, 2.5 * sample_period) * (1 - 0.03 * kind)
        detector = Detector(
            sample_period=sample_period, decay_time=decay * (1 - 0.02 * kind), rise_time=rise, slow_noise=3 * kind + 3
        )
        samples = int(8000 * decay / sample_period)
        pulses, noise = (
            detector.observe(samples, 0.03 / decay, 1, kind).recording,
            detector.noise(samples // 2, 1, kind),
        )
        found.append((detector, calibrate_channel(pulses, noise, order=order, trigger_length=5)))
    return found


@dataclass(frozen=True)
class Outcome:
    events: int
    lost: int
    """Samples."""
    equal: bool
    """To the bit-accurate model, in every channel."""
    flagged: int
    cycles: float
    seconds: float


def sustain(parameters: Parameters, period: float, decay: float, rate: float, clock: float, events: int) -> Outcome:
    """One lane, until about that many `events`, with every channel at the highest whitener order."""
    lane, kinds = parameters.lane, detectors(period, decay, parameters.order)
    frames = int(events / lane.channels / rate / period)
    samples = np.empty((lane.channels, frames), np.uint16)
    calibrations = [kinds[channel % KINDS][1] for channel in range(lane.channels)]
    for channel in range(lane.channels):
        detector = replace(kinds[channel % KINDS][0], lines=((5000.0, 0.6), (3700.0, 0.4)))
        samples[channel] = detector.observe(frames, rate, 2, channel).recording.samples
    start, received = time.perf_counter(), Packets()
    received.read(run_paced(samples, calibrations, lane, clock * period))
    seconds, words, books = time.perf_counter() - start, received.words, received.housekeeping
    assert len(books) == lane.channels and not received.damaged_bytes and not received.missing
    equal = not books["lost"].any()
    for channel, calibration in enumerate(calibrations if equal else ()):
        # The decoder undoes the sample counter's rollovers, and this model's counter has none.
        model = FixedChannel(calibration, replace(lane, time_bits=48))
        expected = np.concatenate([model.push(b) for b in feed(ArrayRecording(samples[channel], period), calibration)])
        equal &= np.array_equal(words.get(channel, expected[:0]), expected)
    sent = sum(map(len, words.values()))
    return Outcome(sent, int(books["lost"].sum()), equal, int(books["flagged"].sum()), frames * clock * period, seconds)
