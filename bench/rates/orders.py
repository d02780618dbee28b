"""Resolution against the whitener's order, on the soft X-ray sensor (1 minute)."""

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from bench.evidence.results import Result, Run, Table
from bench.support.sensors import SENSORS, nearest_events
from multipulse import correct
from multipulse.ground import fit_gaussian
from multipulse.ground.analysis.line_fit import Estimate
from multipulse.model import ChannelCalibration, fit_fixed
from multipulse.model.reference.emission import FWHM
from multipulse.sim.detectors.linear import Simulation

SOURCES = ("api", "ground/analysis", "model", "sim/detectors", "bench/support/sensors.py")
METHOD = (
    "One simulated stream of 5,000 photons at 46 a second, through the bit-accurate model. The corrected height of "
    "each 573 eV photon that passes the time cut is compared with its true energy."
)
SOFT = SENSORS["soft"]


def resolution(simulation: Simulation, cal: ChannelCalibration) -> Estimate:
    """Return the FWHM of the errors in energy, in eV."""
    events = correct(fit_fixed(simulation.recording, cal))[0]
    own, energies = events[nearest_events(simulation, events)], simulation.heights
    gaps = np.diff(simulation.arrivals, prepend=-np.inf, append=np.inf) * cal.sample_period
    used = (gaps[:-1] > 0.55e-3) & (gaps[1:] > 0.32e-3) & (own["flags"] == 0) & (energies > 560)
    gain = np.median(energies[used] / own["corrected"][used])
    return fit_gaussian(gain * own["corrected"][used] - energies[used], 0, SOFT.sensor.resolution / FWHM).fwhm


@threadpool_limits.wrap(limits=1)
def measure(run: Run) -> Result:
    orders, simulation = (1, 2) if run.quick else range(1, 7), SOFT.expose(1000 if run.quick else 5000, 46)
    calibrations = [SOFT.calibrate(order=order) for order in orders]
    ratios = [cal.resolution.sigma / cal.resolution.sigma_exact for cal in calibrations]
    measured = [resolution(simulation, cal) for cal in calibrations]
    widths, errors = [width.value for width in measured], [width.error for width in measured]

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.errorbar(orders, widths, errors, marker="o")
    axes.set(xlabel="ARMA order", ylabel="FWHM at 573 eV (eV)", title="Simulated sensor, fixed engine")
    figure.savefig(run.folder / "order.png", dpi=100)

    rows = [
        (order, f"{ratio:.3f}", f"{width.value:.2f} ± {width.error:.2f}")
        for order, ratio, width in zip(orders, ratios, measured, strict=True)
    ]
    return Result(
        METHOD,
        claims={
            "Every order's predicted σ is within 2 % of exact Toeplitz least squares.": max(ratios) < 1.02,
            "Order 1 is enough: its measured width is within 3 % of the best.": widths[0] < 1.03 * min(widths),
        },
        tables={"orders": Table(("Order", "Predicted σ over exact Toeplitz", "Measured FWHM (eV)"), rows)},
    )
