"""Runs simulated pulses through the Verilated ADC port, which is never stalled, and compares with the model."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from multipulse.boards.assumed import template_length
from multipulse.ground.files.telemetry import Packets
from multipulse.model import ArrayRecording, ChannelCalibration, Parameters, calibrate_channel
from multipulse.model.engines.fixed import FixedChannel
from multipulse.model.engines.streaming import feed
from multipulse.model.spec.events import Table
from multipulse.model.spec.stream import Recording
from multipulse.sim import Detector
from multipulse.sim.detectors.presets import PRESETS, Preset
from multipulse.sim.verilator.paced import run_paced

PACED_SOURCES = (
    *("hdl", "model", "sim/verilator", "sim/detectors", "ground/files/telemetry.py"),
    "bench/hardware/paced.py",
)
KINDS = 4
"""The channels take this many detectors in turn, which differ in shape and noise. Each channel has its own pulses."""


@cache
def detectors(
    sample_period: float, decay: float, order: int, nonlinear: int = 0
) -> list[tuple[Detector | Preset, ChannelCalibration]]:
    """Return each kind's source of pulses, and its calibration. A `nonlinear` one is a sensor with a lineariser."""
    found = []
    for kind in range(KINDS):
        # Time constants vary by a fifth. Half of the kinds rise in about 2 samples, and the others slowly.
        scale = 1.1 - 0.2 * kind / (KINDS - 1)
        rise = scale * (2 * sample_period if kind % 2 else max(decay / 12, 4 * sample_period))
        times = {"sample_period": sample_period, "decay_time": scale * decay, "rise_time": rise}
        if nonlinear:
            detector = replace(PRESETS["xifu"], sensor=replace(PRESETS["xifu"].sensor, **times))
            calibration = detector.calibrate(kind, order, linearise=True)
        else:
            detector, samples = Detector(**times, slow_noise=3 * kind + 3), int(8000 * decay / sample_period)
            pulses = detector.observe(samples, 0.03 / decay, 1, kind).recording
            noise = detector.noise(samples // 2, 1, kind)
            calibration = calibrate_channel(pulses, noise, order=order, trigger_length=5, linearise=False)
            # A fitted template can run on far into the noise. It is cut to the length that `size` assumes.
            basis = tuple(vector[: template_length(scale * decay / sample_period)] for vector in calibration.basis)
            calibration = calibration.model_copy(update={"basis": basis})
        found.append((detector, calibration.model_copy(update={"channel": kind})))
    return found


def model_words(recording: Recording, calibration: ChannelCalibration, lane: Parameters) -> Table:
    """Return the events that the bit-accurate model predicts, as the integers that the core sends."""
    model = FixedChannel(calibration, lane)
    return np.concatenate([model.push(block) for block in feed(recording, calibration)])


@dataclass(frozen=True)
class Outcome:
    events: int
    lost_samples: int
    equal: bool
    """Whether every channel's events are the model's. They are not compared, and this is false, if a sample is lost."""
    frames: int
    """The number of samples that each channel was given."""

    def claims(self) -> dict[str, bool]:
        return {
            "No sample is lost.": not self.lost_samples,
            "Every channel's events equal the bit-accurate model's.": self.equal and self.events > 0,
        }


def sustain(parameters: Parameters, period: float, decay: float, rate: float, clock: float, photons: int) -> Outcome:
    """Run one lane for about that many `photons`, with every channel's whitener of the highest order that it holds."""
    lane, kinds = parameters.lane, detectors(period, decay, parameters.order, parameters.lineariser)
    frames = int(photons / lane.channels / rate / period)
    samples = np.empty((lane.channels, frames), np.uint16)
    calibrations = [kinds[channel % KINDS][1] for channel in range(lane.channels)]
    for channel in range(lane.channels):
        detector = kinds[channel % KINDS][0]
        if isinstance(detector, Detector):
            detector = replace(detector, lines=((5000.0, 0.6), (3700.0, 0.4)))
        samples[channel] = detector.observe(frames, rate, 2, channel).recording.samples
    received = Packets()
    received.read(run_paced(samples, calibrations, lane, clock * period))
    words, counters = received.words, received.housekeeping
    if len(counters) != lane.channels or received.damaged_bytes or received.missing:
        raise RuntimeError("the lane's telemetry has damaged or missing packets")
    equal = not counters["lost"].any()
    for channel, calibration in enumerate(calibrations if equal else ()):
        # The decoder undoes the sample counter's rollovers, so the model is given a counter too wide to have any.
        expected = model_words(ArrayRecording(samples[channel], period), calibration, replace(lane, time_bits=48))
        equal &= np.array_equal(words.get(channel, expected[:0]), expected)
    return Outcome(sum(map(len, words.values())), int(counters["lost"].sum()), equal, frames)
