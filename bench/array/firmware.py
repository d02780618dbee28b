"""The arrays that users ask about: whether the core that `size` chooses sustains them, and what it takes of a chip."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from sustained import detectors, sustain

from multipulse.boards.sizing import Sizing
from multipulse.cli import build, size
from multipulse.model import Parameters
from multipulse.model.engines.streaming import feed
from multipulse.model.fixed.core import FixedChannel
from multipulse.sim.verilator.rtl import build_driver, fit_rtl


@dataclass(frozen=True)
class Array:
    channels: int
    period: float
    decay: float
    rate: float
    device: str
    clock: float
    """At which it is simulated. A slower clock than the device's is the harder test, and the quicker one."""

    def sized(self) -> Sizing:
        return size(self.channels, self.period, self.decay, self.rate, self.device)


ARRAYS = {
    "paper": Array(60, 12.8e-6, 1.1e-3, 300, "ulx3s-85f", 20e6),
    "large": Array(128, 5.12e-6, 0.7e-3, 300, "ulx3s-85f", 27e6),
    "xifu": Array(4000, 8e-6, 150e-6, 50, "xqrku060", 127e6),
    "xifu-bright": Array(4000, 8e-6, 150e-6, 1000, "xqrku060", 150e6),
}
EVENTS = 106_000
"""Photons, so that 100,000 events are left once some have merged."""


def sustained(name: str) -> None:
    array = ARRAYS[name]
    outcome = sustain(array.sized().parameters, array.period, array.decay, array.rate, array.clock, EVENTS)
    print(f"{name}: {array}\n    {array.sized().parameters}\n    {outcome}", flush=True)


def soak() -> None:
    """10⁹ cycles of a lean lane with the narrowest sample counter, which rolls over three times."""
    p = Parameters(
        **{"channels": 64, "pulses": 2, "cells": 1, "order": 2, "template_length": 256, "steps": 4, "table_steps": 4},
        **{"rows": 64, "tails": 8, "delay_length": 16, "trigger_length": 7, "time_bits": 20},
    )
    period, clock, rate = 8e-6, 37.5e6, 300
    outcome = sustain(p, period, 150e-6, rate, clock, int(1.001e9 / clock * rate * p.channels))
    print(f"soak: {outcome.cycles / (clock * period) / 2**p.time_bits:.1f} periods of the counter\n    {outcome}")


def built(name: str, folder: Path) -> None:
    array = ARRAYS[name]
    sizing = array.sized()
    clock = max(sizing.ample_clock, 25e6)
    report = build(array.device, folder / name, sizing.parameters, sample_period=array.period, clock=clock)
    print(
        f"{name}: {report['resources']} of {report['capacity']}, {report.get('fmax_mhz', 'not routed')} MHz", flush=True
    )


def work() -> None:
    """The default core, with samples offered as fast as it takes them: cycles, multiplies and the simulator's speed."""
    p, (detector, cal) = Parameters(), detectors(12.8e-6, 1.1e-3, 3)[0]
    build_driver(p)
    for per_decay in (0.05, 0.3, 1):
        channels = [(detector.observe(40_000, per_decay / 1.1e-3, 3, n).recording, cal) for n in range(p.channels)]
        start, run = time.perf_counter(), fit_rtl(channels, p)
        speed, samples = run.cycles / (time.perf_counter() - start), 40_000 * p.channels
        done, least = np.sum([multiplies(channel, p) for channel in channels], axis=0) / samples
        print(f"{per_decay} per decay time: {run.cycles / samples:.1f} cycles a sample (the least is 1),", end=" ")
        print(f"{run.cycles / sum(map(len, run.events)):.0f} an event; {done:.1f} multiplies a sample", end=" ")
        print(f"(the least is {least:.1f}); simulated at {speed / 1e6:.2f} million cycles a second", flush=True)


def multiplies(channel: tuple, p: Parameters) -> tuple[float, float]:
    """Those whose product the core uses, and the least for the same rows with exact tables and symmetric algebra."""
    (recording, cal), k, reported = channel, p.basis_vectors, np.zeros(0)
    model = FixedChannel(cal, p)
    done, least = len(recording) * (4 + 2 * cal.whitener.order), len(recording) * (3 + 2 * cal.whitener.order)
    for block in feed(recording, cal):
        delayed = model.mark(block)
        windows = model.windower.push(delayed, model.whiten(delayed))
        for window in windows.headers:
            ends = window["start"] + np.cumsum(windows.rows[window["first"] :, 1][: window["rows"]])
            onsets = window["start"] + window["offsets"][: window["count"]]
            pulses, tails = np.searchsorted(onsets, ends), (ends[:, None] - reported[-p.tails :] < cal.length).sum(1)
            used, size = 1 + k * pulses, 1 + k * len(onsets)
            done += np.sum(3 + (1 + 3 * k) * (pulses + tails) + k * tails + used * (used + 1)) + size**2 * (size + 1)
            least += np.sum(used + k * tails + used * (used + 3) / 2) + size**3 / 2 + size**2
            reported = np.append(reported, onsets[: window["report"]])
    return done, least
