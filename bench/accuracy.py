"""Measures the figures in docs/results.md, on the real detector files.

Usage: python bench/accuracy.py
"""

import numpy as np

from bench.support import detector_files as files
from multipulse.cli import calibrate, compare, correct
from multipulse.model import Parameters, fit_fixed, fit_float
from multipulse.model.spec.events import Table
from multipulse.sim.detectors.trial import (
    dense_scatter,
    dense_sigma,
    pulses_over_noise,
    scatter_about_gain,
    score,
    whitener_loss,
)
from multipulse.sim.verilator.rtl import fit_rtl


def corrected_in_turn(events: Table) -> dict[str, Table]:
    """With all corrections, with the paper's alone, and with each fifth corrected by what the rest teach."""
    tables = {"corrected": correct(events)[0], "with the paper's alone": correct(events, paper_only=True)[0]}
    unseen, fifths = tables["corrected"].copy(), np.arange(len(events)) * 5 // len(events)
    for fifth in range(5):
        learned = correct(events[fifths != fifth])[1]
        unseen[fifths == fifth] = correct(events, corrections=learned)[0][fifths == fifth]
    return tables | {"held out": unseen}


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
            print("    records in the strong line, mass2's width, ours:", files.line_widths(correct(events)[0]))
        else:
            print("    strong line alone, on a tail:", files.gadolinium_line(events))
            print(f"    median miss on a tail: {files.miss_on_tails(events, 'height'):.2%} raw", end="")
            for name, table in corrected_in_turn(events).items():
                print(f", {files.miss_on_tails(table, 'corrected'):.2%} {name}", end="")
            print()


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
            if per_decay in (0.3, 1):
                run = pulses_over_noise(cal, part, per_decay, seed=0, whole=False, lines=True)
                real = name == files.FAST_NOISE
                events = fit_rtl([(run.recording, cal)]).events[0] if real else fit_fixed(run.recording, cal)
                scatter, share = scatter_about_gain(run, correct(events)[0], "corrected")
                line += f"; corrected {share:.1%} unflagged, {scatter / dense_sigma(cal, part, run):.3f}"
            print(line, flush=True)


def lean_cores() -> None:
    print("Fixed less float, rms in sigma, and scatter over the dense fit's, at 0.3 pulses per decay time")
    cal, noise = files.fast_calibration(), files.real_noise(files.FAST_NOISE, 600_000)
    run = pulses_over_noise(cal, noise, 0.3, seed=0)
    for steps, table_steps, pulses in ((8, 64, 8), (4, 32, 8), (4, 16, 4), (4, 8, 4), (4, 4, 2)):
        p = Parameters(steps=steps, table_steps=table_steps, pulses=pulses)
        fixed, floating = fit_fixed(run.recording, cal, p), fit_float(run.recording, cal, p)
        errors = ((fixed["height"] - floating["height"]) / floating["sigma"])[fixed["flags"] == 0]
        scatter = score(run, fixed).scatter / dense_scatter(cal, noise, run)
        print(f"  {steps}, {table_steps}, {pulses}: {np.sqrt(np.mean(errors**2)):.3f}, {scatter:.3f}")


if __name__ == "__main__":
    real_pulses()
    real_noise()
    lean_cores()
