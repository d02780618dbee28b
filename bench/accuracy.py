"""Measures the figures in docs/results.md, on the real detector files and on the simulated detector.

Usage: python bench/accuracy.py
"""

import sys
from pathlib import Path

import numpy as np

from multipulse.cli import calibrate, compare
from multipulse.model import calibrate_channel, fit_fixed, fit_float
from multipulse.sim import Detector
from multipulse.sim.rtl import fit_rtl
from multipulse.sim.trial import dense_scatter, pulses_over_noise, score, whitener_loss

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import detector_files as files


def real_pulses() -> None:
    print("Real pulses through the Verilog")
    for pulses, noise in ((files.FAST_PULSES, files.real(files.FAST_NOISE)), (files.SLOW_PULSES, None)):
        comparison = compare(files.real(pulses), calibrate(files.real(pulses), noise))
        summary, events = comparison.summary(), comparison.channels[0].rtl
        print(
            f"  {pulses}:", {key: summary[key] for key in ("rtl_equals_fixed", "events", "flags", "fixed_minus_float")}
        )
        print(f"    cycles a sample: {comparison.cycles / summary['samples']:.1f}")
        if noise:
            print("    records found, counts rms from mass2:", files.against_mass2(events))
        else:
            print("    strong line alone, on a tail:", files.gadolinium_line(events))


def real_noise() -> None:
    for name in files.NOISE_FILES:
        cal, noise = files.fast_calibration(name), files.real_noise(name, 600_000)
        print(f"{name}: order {cal.whitener.order}, sigma {cal.resolution.sigma:.2f}")
        print(f"  scatter over exact Toeplitz: {whitener_loss(cal, noise):.3f}")
        for per_decay in (0.1, 0.3, 1, 2):
            part = noise[: int(180_000 / per_decay)]
            run = pulses_over_noise(cal, part, per_decay, seed=0)
            dense = dense_scatter(cal, part, run)
            given = fit_float(run.recording, cal, arrivals=run.arrivals.astype(int))
            line = f"  {per_decay} per decay time, {len(run.heights)} pulses: windows alone "
            line += f"{np.sqrt(np.mean((given['height'] - run.heights) ** 2)) / dense:.3f}"
            for whole in (True, False) if per_decay in (0.3, 1) else ():
                run = pulses_over_noise(cal, part, per_decay, seed=0, whole=whole)
                if name == files.FAST_NOISE:
                    rtl = fit_rtl([(run.recording, cal)])
                    events = rtl.events[0]
                    line += f"; rtl, {rtl.cycles / len(part):.1f} cycles a sample"
                else:
                    events = fit_fixed(run.recording, cal)
                result = score(run, events)
                line += (
                    f"; {'on' if whole else 'between'} samples {result.right:.1%} right, {result.scatter / dense:.3f}"
                )
            print(line, flush=True)


def fast_rises() -> None:
    print("Simulated detector, isolated pulses between samples: rms error over sigma")
    for samples in (1.5, 3, 5, 10):
        detector = Detector(rise_time=samples * Detector.sample_period)
        cal = calibrate_channel(detector.observe(1_000_000, 30).recording, detector.noise(300_000))
        run = detector.observe(1_000_000, 50, seed=1, spacing=500)
        result = score(run, fit_fixed(run.recording, cal))
        print(f"  rise time {samples} samples: {result.pull:.2f}, {result.right:.1%} right")


if __name__ == "__main__":
    real_pulses()
    real_noise()
    fast_rises()
