"""Resolution and usable rate against rate, for each set-up. The paper's figures are from its sections 4 and 5."""

from pathlib import Path
from typing import get_args

import numpy as np
from common import MANGANESE, owners, print_table
from matplotlib.figure import Figure

from multipulse.ground.analysis.cuts import apply_cuts
from multipulse.ground.analysis.energy_scale import find_scale, fit_line
from multipulse.ground.analysis.sharpening import learn_correction
from multipulse.ground.analysis.spectrum import parse_lines
from multipulse.ground.analysis.tradeoff import Point, Tradeoff, weigh_methods
from multipulse.ground.report.spectrum_plots import draw_tradeoff
from multipulse.model import ChannelCalibration, MultipulseError, fit_fixed
from multipulse.model.spec.choices import Cut
from multipulse.model.spec.events import Table, with_columns
from multipulse.sim import PRESETS
from multipulse.sim.detectors.linear import Simulation
from multipulse.sim.detectors.presets import Preset

SOFT_RATES = {10: "3.0", 25: "3.0", 46: "-", 100: "-", 150: "3.6", 262: "4.2"}
CUTS = len(get_args(Cut))
MN_RATES = (9, 14, 27, 50, 100)
MN_PAPER = {
    "multi-pulse, loose cut": ((8.4, 14.0, 25.2, 44.9, 78.7), (2.35, 2.83, 3.61, 4.53, 4.88)),
    "multi-pulse, medium cut": ((7.8, 12.4, 20.4, 30.5, 36.5), (2.25, 2.43, 2.94, 3.75, 4.16)),
    "multi-pulse, strict cut": ((7.2, 10.9, 16.3, 20.0, 14.7), (2.12, 2.28, 2.61, 3.55, 3.55)),
    "filter, 20 ms": ((6.8, 9.9, 13.7, 14.9, 9.1), (2.45, 2.59, 3.02, 3.77, 5.00)),
    "filter, 10 ms": ((7.3, 11.3, 17.3, 23.0, 21.9), (2.58, 2.75, 3.20, 3.89, 4.54)),
    "filter, 5 ms": ((7.5, 11.9, 19.3, 28.0, 32.4), (2.82, 3.10, 3.32, 4.50, 4.27)),
    "filter, 2.5 ms": ((7.7, 12.2, 20.4, 31.6, 41.2), (2.95, 3.18, 3.40, 4.56, 4.52)),
    "constrained filter, 5 ms": ((7.9, 12.9, 22.2, 36.6, 56.4), (3.21, 3.36, 4.02, 5.43, 5.56)),
    "constrained filter, 2.5 ms": ((8.0, 13.2, 23.3, 40.1, 68.3), (3.93, 4.07, 4.82, 6.13, 6.41)),
}


def weigh(preset: Preset, cal: ChannelCalibration, photons: int, rate: float) -> tuple[Simulation, Tradeoff]:
    run = preset.expose(photons, rate, seed=int(rate))
    events = fit_fixed(run.recording, cal)
    return run, weigh_methods(run.recording, cal, events, parse_lines(preset.lines), (), preset.cut_decay)


def width(point: Point) -> str:
    """As in the paper, italics mark a fit with over a fifth of its events in the low-energy tail."""
    if point.fit is None:
        return "-"
    doubtful = "tail_share" in point.fit.others and point.fit.others["tail_share"].value > 0.2
    return f"*{point.fit.fwhm.value:.2f}*" if doubtful else f"{point.fit.fwhm.value:.2f}"


def with_papers_corrections(preset: Preset, events: Table, cut: str, without: str = "") -> str:
    """The line's width with only the paper's three corrections, or two of them."""
    lines, sigma = parse_lines(preset.lines), float(np.median(events["sigma"]))
    kept = apply_cuts(events, preset.cut_decay, float(np.median(events["height"])))[cut]
    table = with_columns(events, **{without: np.zeros(len(events))}) if without else events
    heights = learn_correction(0, table, True, np.where(kept, events["height"], np.nan)).apply(table)[kept]
    try:
        scale, peaks = find_scale(heights, sigma, lines)
        fit = fit_line(scale(heights), lines[0], peaks[0].width * lines[0].peak() / peaks[0].centre)
    except MultipulseError:
        return "-"
    return width(Point("multi-pulse", cut, kept, None, fit))


def soft_rates(cal: ChannelCalibration, photons: int, folder: Path) -> None:
    results, shares, merged, missed, pulls = [], [], [], [], []
    for rate in SOFT_RATES:
        run, result = weigh(PRESETS["soft"], cal, photons, rate)
        single = np.bincount(owners(run, result.events), minlength=len(result.events)) == 1
        true_rate, timed = len(run.arrivals) / result.duration, result.with_cut("time").kept
        for point in result.points:
            if point.veto is not None:
                expected = len(run.arrivals) * np.exp(-true_rate * point.veto)
                pulls.append((np.sum(point.kept & single) - expected) / np.sqrt(expected))
        results.append(result)
        shares.append(np.sum(timed & single) / len(run.arrivals))
        away = np.abs(result.events["sample"][owners(run, result.events)] - run.arrivals) * cal.sample_period
        missed.append(np.mean(away > 0.32e-3))
        merged.append(np.sum(timed & ~single) / len(run.arrivals))
    rows = [
        ("Paper: photons kept", *({46: "96 %", 262: "80 %"}.get(rate, "-") for rate in SOFT_RATES)),
        ("Single photons kept by the time cut", *(f"{100 * share:.1f} %" for share in shares)),
        ("Unresolved pairs kept", *(f"{100 * share:.1f} %" for share in merged)),
        ("Photons with no event within 0.32 ms", *(f"{100 * share:.2f} %" for share in missed)),
        ("Paper: FWHM", *SOFT_RATES.values()),
        ("multi-pulse, time cut", *(fit.fwhm if (fit := r.with_cut("time").fit) else "-" for r in results)),
        (
            "with only the paper's corrections",
            *(with_papers_corrections(PRESETS["soft"], r.events, "time") for r in results),
        ),
        (
            "less that for prior level",
            *(with_papers_corrections(PRESETS["soft"], r.events, "time", "prior_level") for r in results),
        ),
    ]
    for points in list(zip(*(result.points for result in results), strict=True))[CUTS:]:
        cells = (f"{width(p)} ({100 * r.share(p):.0f} %)" for p, r in zip(points, results, strict=True))
        rows.append((points[0].name, *cells))
    print_table("Soft X-rays: FWHM in eV at 573 eV", ("Photons a second", *SOFT_RATES), rows)
    rms, worst = np.sqrt(np.mean(np.square(pulls))), np.abs(pulls).max()
    print(f"\nUsable counts less r·exp(-r·w), in counting errors: {rms:.2f} rms, {worst:.2f} at worst, of {len(pulls)}")
    draw_soft(results, folder)


def draw_soft(results: list[Tradeoff], folder: Path) -> None:
    figure = Figure(figsize=(11, 5), layout="constrained")
    figure.suptitle("Simulated soft X-ray sensor, fixed engine. Curves on the left are r·exp(−r·w)")
    usable, resolution = figure.subplots(1, 2)
    rates, smooth = list(SOFT_RATES), np.linspace(0, 280, 200)
    series = [points for points in zip(*(result.points for result in results), strict=True) if points[0].veto]
    for index, points in enumerate(series):
        style = {"color": "k" if index == 0 else f"C{index - 1}", "marker": "osssv^^"[index], "ms": 4}
        usable.plot(smooth, smooth * np.exp(-smooth * points[0].veto), color=style["color"], lw=0.8)
        usable.plot(rates, list(map(Tradeoff.usable_rate, results, points)), ls="", label=points[0].name, **style)
        found = [(rate, p.fit.fwhm.value, p.fit.fwhm.error) for rate, p in zip(rates, points, strict=True) if p.fit]
        resolution.errorbar(*zip(*found, strict=True), lw=2 if index == 0 else 0.8, **style)
    paper = [(rate, float(value)) for rate, value in SOFT_RATES.items() if value != "-"]
    resolution.plot(*zip(*paper, strict=True), "k*", ms=11, mfc="none", label="The paper's, on real data")
    usable.set(xlabel="Photons a second", ylabel="Usable pulses a second")
    resolution.set(xlabel="Photons a second", ylabel="FWHM at 573 eV (eV)")
    usable.legend(fontsize="small")
    resolution.legend(fontsize="small")
    figure.savefig(folder / "rates.png", dpi=100)


def manganese(photons: int, folder: Path) -> None:
    preset, cal = MANGANESE, MANGANESE.calibrate()
    results = [weigh(preset, cal, photons, rate)[1] for rate in MN_RATES]
    series = list(zip(*(result.points for result in results), strict=True))
    for column, title in enumerate(("usable pulses a second", "FWHM in eV")):
        rows = []
        for points in series:
            ours = [width(p) if column else f"{r.usable_rate(p):.1f}" for p, r in zip(points, results, strict=True)]
            if points[0].name in MN_PAPER:
                theirs = MN_PAPER[points[0].name][column]
                ours = [f"{cell} ({value:.{column + 1}f})" for cell, value in zip(ours, theirs, strict=True)]
            rows.append((points[0].name, *ours))
        if column:
            rows.append(
                (
                    "loose cut, the paper's corrections",
                    *(with_papers_corrections(preset, r.events, "loose") for r in results),
                )
            )
        print_table(f"Mn Kα: {title}, with the paper's in brackets", ("Photons a second", *MN_RATES), rows)
    print_contest(MN_RATES, results)

    figure = Figure(figsize=(12, 7), layout="constrained")
    figure.suptitle("Mn Kα on the simulated sensor, fixed engine")
    for index, (rate, result) in enumerate(zip(MN_RATES, results, strict=True)):
        axes = figure.add_subplot(2, 3, index + 1, title=f"{rate} photons a second")
        draw_tradeoff(axes, result)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="lower right", bbox_to_anchor=(0.92, 0.2))
    figure.savefig(folder / "manganese.png", dpi=100)


def print_contest(rates: tuple[int, ...], results: list[Tradeoff]) -> None:
    """Each cut's share, and in brackets the most that any filter keeps with a line that is no wider."""
    rows = []
    for points in list(zip(*(result.points for result in results), strict=True))[:CUTS]:
        cells = []
        for point, result in zip(points, results, strict=True):
            rival = result.rival(point)
            theirs = "none" if rival is None else f"{100 * result.share(rival):.0f}"
            lost = rival is not None and result.share(rival) >= result.share(point)
            cells.append(f"{100 * result.share(point):.0f} ({theirs})" + " **lost**" * lost)
        rows.append((points[0].label, *cells))
    print_table("Per cent kept, and by the best filter that is as sharp", ("Photons a second", *rates), rows)
    errors = [p.fit.fwhm.error for result in results for p in result.points if p.fit]
    print(f"\nErrors on a FWHM: median {np.median(errors):.2f} eV, at most {max(errors):.2f}")


def fast_pixel(photons: int) -> None:
    rates, cal = (50, 300, 1000), PRESETS["xifu"].calibrate()
    results = [weigh(PRESETS["xifu"], cal, photons, rate)[1] for rate in rates]
    rows = [
        (points[0].name, *(f"{width(p)} ({100 * r.share(p):.0f} %)" for p, r in zip(points, results, strict=True)))
        for points in zip(*(result.points for result in results), strict=True)
    ]
    print_table("X-IFU pixel: FWHM in eV at Mn Kα, and the share kept", ("Photons a second", *rates), rows)
