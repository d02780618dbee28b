"""Resolution against rate for each size of basis, with as many pulses a window as an ECP5 routes.

Calibration, corrections and the judging each have their own run.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import MANGANESE, owners, print_table
from matplotlib.figure import Figure

from multipulse.cli import size
from multipulse.ground.analysis.cuts import apply_cuts
from multipulse.ground.analysis.energy_scale import find_scale, fit_line
from multipulse.ground.analysis.line_fit import LineFit, fit_gaussian
from multipulse.ground.analysis.sharpening import learn_correction
from multipulse.ground.analysis.spectrum import parse_lines
from multipulse.model import MultipulseError, Parameters, fit_fixed
from multipulse.model.spec.choices import Cut
from multipulse.sim import PRESETS
from multipulse.sim.detectors.presets import Preset

PHOTONS = 20_000
SET_UPS: dict[str, tuple[Preset, Cut, tuple[int, ...]]] = {
    "Soft X-rays, 573 eV": (PRESETS["soft"], "none", (10, 100, 262)),
    "Mn Kα": (MANGANESE, "wide", (9, 50, 100, 218)),
    "X-IFU pixel, Mn Kα": (PRESETS["xifu"], "wide", (50, 300, 1000)),
}
CORES = {"K = 2": (2, False), **{f"K = {vectors}, close pairs": (vectors, True) for vectors in (2, 3, 4)}}


class Result(NamedTuple):
    fit: LineFit | None
    kept: float
    """The share of all photons that have an event of their own which passes the cut."""
    noise: float
    """The FWHM, in counts, of a line whose events scatter by their `sigma` alone."""

    def __str__(self) -> str:
        return f"{f'{self.fit.fwhm.value:.2f}' if self.fit else '-'} ({100 * self.kept:.1f} %)"


def measure(preset: Preset, cut: Cut, rates: tuple[int, ...]) -> dict[str, list[Result]]:
    lines, results = parse_lines(preset.lines), {name: [] for name in CORES}
    calibrations = [preset.calibrate(basis=vectors, close_pairs=close) for vectors, close in CORES.values()]
    pulses = [size(device="ulx3s-85f", basis_vectors=vectors).parameters.pulses for vectors, _ in CORES.values()]
    print(f"\nCalibration advises {calibrations[0].best_basis} vectors")
    for rate in rates:
        runs = [preset.expose(PHOTONS, rate, seed) for seed in (1, 2)]
        for name, cal, held in zip(CORES, calibrations, pulses, strict=True):
            core = Parameters(pulses=held).grown_for([cal])
            taught, judged = tables = [fit_fixed(run.recording, cal, core) for run in runs]
            used, kept = (apply_cuts(table, preset.cut_decay, cal.typical_height)[cut] for table in tables)
            heights = learn_correction(0, taught, heights=np.where(used, taught["height"], np.nan)).apply(judged)[kept]
            try:
                scale, peaks = find_scale(heights, cal.resolution.sigma, lines)
                fit = fit_line(scale(heights), lines[0], peaks[0].width * lines[0].peak() / peaks[0].centre)
            except MultipulseError:
                fit = None
            kept &= np.bincount(owners(runs[1], judged), minlength=len(judged)) == 1
            scattered = np.random.default_rng(0).normal(cal.typical_height, judged["sigma"][kept])
            noise = fit_gaussian(scattered, cal.typical_height, cal.resolution.sigma).fwhm.value
            results[name].append(Result(fit, kept.sum() / len(runs[1].arrivals), noise))
    return results


def against_rate(folder: Path) -> None:
    figure = Figure(figsize=(12, 6), layout="constrained")
    figure.suptitle("Simulated sensors, fixed engine, judged on a run that nothing was learned from")
    grid = figure.subplots(2, len(SET_UPS), sharex="col", height_ratios=(2, 1))
    for (widths, shares), (title, (preset, cut, rates)) in zip(grid.T, SET_UPS.items(), strict=True):
        results = measure(preset, cut, rates)
        rows = [(name, *row) for name, row in results.items()]
        print_table(f"{title}, cut {cut}: FWHM in eV, and photons kept", ("Photons a second", *rates), rows)
        for name, row in results.items():
            fitted = [(rate, result.fit) for rate, result in zip(rates, row, strict=True) if result.fit]
            last = fitted[-1][1].summary()
            print(
                f"{name}: noise alone widens the line {row[-1].noise / row[0].noise:.2f} times; the last fit has",
                end=" ",
            )
            print(
                ", ".join(f"{key} {last[key]:.2f}" for key in ("fwhm_error", "deviance", "tail_share") if key in last)
            )
            points = [(rate, fit.fwhm.value, fit.fwhm.error) for rate, fit in fitted]
            widths.errorbar(*zip(*points, strict=True), marker="o", label=name)
            shares.plot(rates, [100 * result.kept for result in row], marker="o")
        widths.set(title=f"{title} (cut: {cut})", ylabel="FWHM (eV)", ylim=(0, 12))
        shares.set(xlabel="Photons a second", ylabel="Photons kept (%)", ylim=(0, 102))
    grid[0, 0].legend()
    figure.savefig(folder / "shapes.png", dpi=80)
