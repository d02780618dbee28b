"""Resolution against rate with two, three and four basis vectors, on three sensors (10 minutes)."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from bench.evidence.results import Result, Run, Table
from bench.rates import methods
from bench.support.formatting import percent
from bench.support.sensors import SENSORS, single_photons
from multipulse import size
from multipulse.ground.analysis.cuts import apply_cuts
from multipulse.ground.analysis.line_fit import LineFit, fit_gaussian
from multipulse.ground.analysis.sharpening import learn_correction
from multipulse.model import ChannelCalibration, Parameters, fit_fixed
from multipulse.model.spec.choices import Cut
from multipulse.sim.detectors.linear import Simulation
from multipulse.sim.detectors.presets import Preset

SOURCES = (*methods.SOURCES, "api", "boards")
METHOD = (
    "Simulated sensors, through the bit-accurate model, with as many pulses a window as `size` gives an ECP5-85. The "
    "calibration, the corrections and the measurement each have their own run, the last two of 20,000 photons."
)
SET_UPS: dict[str, tuple[str, Cut, tuple[int, ...]]] = {
    "soft": ("Soft X-rays, 573 eV", "none", (10, 100, 262)),
    "mn": ("Mn Kα", "wide", (9, 50, 100, 218)),
    "xifu": ("X-IFU pixel, Mn Kα", "wide", (50, 300, 1000)),
}
"""Each sensor's title, cut and rates."""


class Core(NamedTuple):
    vectors: int
    close_pairs: bool = True

    def __str__(self) -> str:
        return f"{self.vectors} vectors" + (", close pairs" if self.close_pairs else "")


CORES = DEFAULT, TWO, THREE, FOUR = Core(2, close_pairs=False), Core(2), Core(3), Core(4)


class Outcome(NamedTuple):
    fit: LineFit | None
    kept: float
    """The share of all photons that have an event of their own which passes the cut."""
    noise: float
    """The FWHM, in counts, of a line whose events scatter by their `sigma` alone."""

    @property
    def width(self) -> float:
        return methods.fwhm(self.fit)

    def __str__(self) -> str:
        return f"{f'{self.width:.2f}' if self.fit else '-'} ({percent(self.kept)})"


Outcomes = dict[int, dict[Core, Outcome]]
"""One sensor's outcomes, by rate and core."""


def outcome(preset: Preset, cut: Cut, cal: ChannelCalibration, simulations: Sequence[Simulation]) -> Outcome:
    """Learn the corrections on the first simulation, and measure the line on the second."""
    pulses = size(device="ulx3s-85f", basis_vectors=len(cal.basis)).parameters.pulses
    parameters = Parameters(pulses=pulses).grown_for([cal])
    first, second = tables = [fit_fixed(simulation.recording, cal, parameters) for simulation in simulations]
    used, kept = (apply_cuts(table, preset.cut_decay, cal.typical_height)[cut] for table in tables)
    heights = learn_correction(0, first, heights=np.where(used, first["height"], np.nan)).apply(second)[kept]
    fit = methods.fit_first_line(preset, heights, cal.resolution.sigma)
    kept &= single_photons(simulations[1], second)
    scattered = np.random.default_rng(0).normal(cal.typical_height, second["sigma"][kept])
    noise = fit_gaussian(scattered, cal.typical_height, cal.resolution.sigma).fwhm.value
    return Outcome(fit, kept.sum() / len(simulations[1].arrivals), noise)


def against_rate(preset: Preset, cut: Cut, rates: Sequence[int]) -> tuple[int, Outcomes]:
    """Return the number of vectors that calibration advises for a sensor, and its outcomes."""
    calibrations = {core: preset.calibrate(basis=core.vectors, close_pairs=core.close_pairs) for core in CORES}
    outcomes = {}
    for rate in rates:
        simulations = [preset.expose(methods.PHOTONS, rate, seed) for seed in (1, 2)]
        outcomes[rate] = {core: outcome(preset, cut, cal, simulations) for core, cal in calibrations.items()}
    return calibrations[DEFAULT].best_basis, outcomes


def draw(sensors: dict[str, Outcomes], path: Path) -> None:
    figure = Figure(figsize=(12, 6), layout="constrained")
    figure.suptitle("Simulated sensors, fixed engine, measured on a run that nothing was learned from")
    grid = figure.subplots(2, len(sensors), sharex="col", height_ratios=(2, 1))
    for (widths, shares), (name, outcomes) in zip(grid.T, sensors.items(), strict=True):
        for core in CORES:
            fits = {rate: fit.fwhm for rate, row in outcomes.items() if (fit := row[core].fit)}
            values, errors = [width.value for width in fits.values()], [width.error for width in fits.values()]
            widths.errorbar(list(fits), values, errors, marker="o", label=str(core))
            shares.plot(list(outcomes), [100 * row[core].kept for row in outcomes.values()], marker="o")
        title, cut, _ = SET_UPS[name]
        widths.set(title=f"{title} (cut: {cut})", ylabel="FWHM (eV)", ylim=(0, 12))
        shares.set(xlabel="Photons a second", ylabel="Photons kept (%)", ylim=(0, 102))
    grid[0, 0].legend()
    figure.savefig(path, dpi=80)


@threadpool_limits.wrap(limits=1)
def measure(run: Run) -> Result:
    advised, sensors, rows = {}, {}, []
    for name, (_, cut, rates) in SET_UPS.items():
        advised[name], sensors[name] = against_rate(SENSORS[name], cut, methods.chosen_rates(run, rates))
        rows += [(f"`{name}`", f"`{cut}`", rate, *map(str, row.values())) for rate, row in sensors[name].items()]
    draw(sensors, methods.manual_picture(run, "shapes.png"))

    busiest = {name: outcomes[max(outcomes)] for name, outcomes in sensors.items()}
    best = {name: min((TWO, THREE, FOUR), key=lambda core: row[core].width).vectors for name, row in busiest.items()}
    soft_high, soft_low, manganese = busiest["soft"], sensors["soft"][min(sensors["soft"])], busiest["mn"][THREE]
    return Result(
        METHOD,
        claims={
            "Calibration advises the basis that gives each sensor's narrowest line at its highest rate.": (
                advised == best
            ),
            "Three vectors keep 48 % of Mn Kα at 218 a second, at under 3.9 eV (margins of a tenth).": (
                manganese.kept >= 0.48 and manganese.width < 3.9
            ),
            "Four vectors take at least a fifth off the X-IFU pixel's width at every rate.": all(
                row[FOUR].width < 0.8 * row[DEFAULT].width for row in sensors["xifu"].values()
            ),
        },
        tables={"widths": Table(("Sensor", "Cut", "Photons a second", *map(str, CORES)), rows)},
        figures={
            "advised": "{soft}, {mn} and {xifu}".format(**advised),
            "soft_widening": f"{soft_high[TWO].width / soft_low[TWO].width:.2f}",
            "soft_noise_widening": f"{soft_high[TWO].noise / soft_low[TWO].noise:.2f}",
            "soft_noise_widening_three": f"{soft_high[THREE].noise / soft_low[THREE].noise:.2f}",
            "mn_error": f"{manganese.fit.fwhm.error:.2f} eV" if manganese.fit else "-",
            "mn_deviance": f"{manganese.fit.deviance:.1f}" if manganese.fit else "-",
            "xifu_least_tail": percent(min(methods.tail_share(each.fit) for each in busiest["xifu"].values()), 0),
        },
    )
