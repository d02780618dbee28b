"""Mn Kα: resolution and usable rate against rate, beside optimal filters and the paper (8 minutes)."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from bench.evidence.results import Result, Run, Table
from bench.rates import methods
from bench.support.sensors import SENSORS
from multipulse.ground.analysis.tradeoff import Point, Tradeoff
from multipulse.ground.report.spectrum_plots import draw_tradeoff

SOURCES = methods.SOURCES
MANGANESE, RATES = SENSORS["mn"], (9, 14, 27, 50, 100)
PAPER = {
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
"""The paper's usable pulses a second and FWHM in eV, at each of those rates."""


def draw(rates: Sequence[int], results: list[Tradeoff], path: Path) -> None:
    figure = Figure(figsize=(12, 7), layout="constrained")
    figure.suptitle("Mn Kα on the simulated sensor, fixed engine")
    for index, (rate, result) in enumerate(zip(rates, results, strict=True)):
        draw_tradeoff(figure.add_subplot(2, 3, index + 1, title=f"{rate} photons a second"), result)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="lower right", bbox_to_anchor=(0.92, 0.2))
    figure.savefig(path, dpi=100)


def beats_filters(result: Tradeoff, point: Point) -> bool:
    """Say whether a cut keeps more pulses than every filter whose line is no wider."""
    rival = result.rival(point)
    return rival is None or result.share(point) > result.share(rival)


def contest_cell(result: Tradeoff, point: Point) -> str:
    """Give a cut's share, and in brackets the most that any filter keeps with a line that is no wider."""
    rival = result.rival(point)
    theirs = "none" if rival is None else f"{100 * result.share(rival):.0f}"
    return f"{100 * result.share(point):.0f} ({theirs})" + ("" if beats_filters(result, point) else " **lost**")


@threadpool_limits.wrap(limits=1)
def measure(run: Run) -> Result:
    rates, cal = methods.chosen_rates(run, RATES), MANGANESE.calibrate()
    results = [methods.compare_methods(MANGANESE, cal, rate)[1] for rate in rates]
    draw(rates, results, run.folder / "manganese.png")

    usable, widths, contest, wins = [], [], [], []
    for name, series in methods.by_method(results).items():
        usable_cells = [f"{result.usable_rate(point):.1f}" for result, point in series]
        width_cells = [methods.width_cell(point.fit) for _, point in series]
        if name in PAPER:
            for column, rate in enumerate(rates):
                their_rate, their_width = (figures[RATES.index(rate)] for figures in PAPER[name])
                usable_cells[column] += f" ({their_rate:.1f})"
                width_cells[column] += f" ({their_width:.2f})"
        usable.append((name, *usable_cells))
        widths.append((name, *width_cells))
        if name.startswith("multi-pulse"):
            contest.append((name, *(contest_cell(*pair) for pair in series)))
            wins += [beats_filters(*pair) for pair in series]
    papers = (methods.with_papers_corrections(MANGANESE, result.events, "loose") for result in results)
    widths.append(("loose cut, with only the paper's corrections", *papers))

    headings = ("Photons a second", *map(str, rates))
    errors = [point.fit.fwhm.error for result in results for point in result.points if point.fit]
    return Result(
        methods.METHOD,
        claims={
            "At every rate, each cut keeps more pulses than any filter whose line is no wider.": all(wins),
            "The loose cut's line stays under 2.7 eV (a margin of a tenth).": all(
                methods.fwhm(result.with_cut("loose").fit) < 2.7 for result in results
            ),
        },
        tables={
            "usable": Table(headings, usable),
            "widths": Table(headings, widths),
            "contest": Table(headings, contest),
        },
        figures={"median_error": f"{np.median(errors):.2f} eV", "largest_error": f"{max(errors):.2f} eV"},
    )
