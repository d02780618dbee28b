"""The paper's record of 14 pulses, and its choice of whitener order."""

from pathlib import Path

import numpy as np
from common import owners, print_table
from matplotlib.figure import Figure

from multipulse.cli import correct
from multipulse.ground import fit_gaussian
from multipulse.model import ChannelCalibration, ToeplitzNoise, fit_fixed, fit_segment
from multipulse.model.fixed.frontend.trigger import kernel
from multipulse.model.reference.emission import FWHM
from multipulse.sim import PRESETS

SOFT = PRESETS["soft"]
SAMPLES, REPEATS = 5700, 1000
# The paper gives the count, the energies and the 0.4 ms between the 10th and 11th pulses. The other times are ours.
MILLISECONDS = np.array([4.1, 9.7, 14.2, 21.6, 26.3, 31.9, 37.2, 42.4, 43.15, 50.3, 50.7, 57.4, 62.6, 67.9])
ENERGIES = np.where(np.arange(14) == 5, 397.0, 525.0)


def example(cal: ChannelCalibration, folder: Path) -> None:
    """The exact fit predicts errors and correlations. The fixed engine's are measured, over many draws of the noise."""
    arrivals = MILLISECONDS * 1e-3 / cal.sample_period
    records = [SOFT.sensor.record(SAMPLES, arrivals, ENERGIES, seed) for seed in range(REPEATS)]
    fits = [events for record in records if len(events := fit_fixed(record, cal)) == len(arrivals)]
    heights = np.array([events["height"] for events in fits])
    per_count = FWHM * 525 / heights[:, 0].mean()
    first, samples = fit_fixed(records[0], cal), records[0].samples.astype(float)
    onsets = (np.rint(first["sample"]).astype(int) - cal.arrival).tolist()
    covariance = np.fft.irfft(np.array(cal.noise.spectrum) / (2 * cal.sample_period))
    exact = fit_segment(samples, cal.basis, onsets, ToeplitzNoise(covariance[: len(covariance) // 2]))
    chosen = [0, *range(1, len(exact.covariance), 2)]
    spreads = np.sqrt(np.diag(exact.covariance)[chosen])
    predicted = exact.covariance[np.ix_(chosen, chosen)] / np.outer(spreads, spreads)
    measured = np.corrcoef(heights.T)
    alone = [0, 1, 2, 3, 4, 6, 11, 12]
    apart = np.triu(np.ones((14, 14), bool), 2)
    with_baseline = np.mean([np.corrcoef(heights[:, n], [e["baseline"][n] for e in fits])[0, 1] for n in alone])

    def widths(pulses: list[int]) -> list[str]:
        return [f"{per_count * sigmas[pulses].mean():.2f}" for sigmas in (exact.sigmas, heights.std(axis=0))]

    def pair(a: int, b: int) -> list[str]:
        return [f"{predicted[a + 1, b + 1]:+.2f}", f"{measured[a, b]:+.2f}"]

    rows = [
        ("FWHM, pulses alone (eV)", "2.0", *widths(alone)),
        ("FWHM, pulses 8 and 9", "2.1", *widths([7, 8])),
        ("FWHM, pulses 10 and 11", "2.4", *widths([9, 10])),
        (
            "Correlation, far apart",
            "+0.01",
            f"{predicted[1:, 1:][apart].mean():+.2f}",
            f"{measured[apart].mean():+.2f}",
        ),
        ("Correlation, 8 and 9", "-0.3", *pair(7, 8)),
        ("Correlation, 10 and 11", "-0.5", *pair(9, 10)),
        ("Correlation with the baseline", "-0.13", f"{predicted[0, 1:][alone].mean():+.2f}", f"{with_baseline:+.2f}"),
    ]
    title = f"The example: all 14 pulses, and no others, were found in {len(fits)} of {REPEATS} records"
    print_table(title, ("", "Paper, predicted", "Exact fit, predicted", "Fixed engine, measured"), rows)

    figure = Figure(figsize=(11, 6.5), layout="constrained")
    axes = figure.subplot_mosaic("aa;bc", height_ratios=[3, 2])
    time, level = np.arange(SAMPLES) * cal.sample_period * 1e3, first["baseline"][0]
    offsets = np.arange(SAMPLES) - first["sample"][:, None] + cal.arrival
    model = level + first["height"] @ np.interp(offsets, np.arange(cal.length), cal.template, 0, 0)
    weights = kernel(cal.trigger.length) / kernel(cal.trigger.length)[0]
    axes["a"].plot(time, samples - level, lw=2, alpha=0.5, label="Samples")
    axes["a"].plot(time, model - level, "k", lw=0.6, label="Fixed engine's fit")
    axes["a"].plot(time, np.convolve(samples - level, weights)[:SAMPLES] - 700, lw=0.5, label="Trigger, offset")
    axes["a"].plot(time, 3 * (samples - model) - 1300, lw=0.4, label="Residual × 3, offset")
    axes["a"].set(xlabel="Time (ms)", ylabel="ADC counts", title="Fourteen pulses on the simulated sensor")
    axes["a"].legend(ncols=2, loc="upper left")
    for key, name, matrix in (("b", "Predicted", predicted[1:, 1:]), ("c", "Measured", measured)):
        image = axes[key].imshow(matrix, cmap="RdBu_r", vmin=-0.6, vmax=0.6, extent=(0.5, 14.5, 14.5, 0.5))
        axes[key].set(
            title=f"{name} correlation of heights", xlabel="Pulse", xticks=range(2, 15, 2), yticks=range(2, 15, 2)
        )
        figure.colorbar(image)
    figure.savefig(folder / "example.png", dpi=100)


def orders(photons: int, folder: Path) -> None:
    """One stream, at 46 photons a second. Each height is set against its photon's true energy."""
    run, rows = SOFT.expose(photons, 46), []
    for order in range(1, 7):
        cal = SOFT.calibrate(order=order)
        events = correct(fit_fixed(run.recording, cal))[0]
        own = events[owners(run, events)]
        gaps = np.diff(run.arrivals, prepend=-np.inf, append=np.inf) * cal.sample_period
        used = (gaps[:-1] > 0.55e-3) & (gaps[1:] > 0.32e-3) & (own["flags"] == 0) & (run.heights > 560)
        gain = np.median(run.heights[used] / own["corrected"][used])
        width = fit_gaussian(gain * own["corrected"][used] - run.heights[used], 0, SOFT.sensor.resolution / FWHM).fwhm
        rows.append((order, cal.resolution.sigma / cal.resolution.sigma_exact, width.value, width.error))
    order, ratios, widths, errors = zip(*rows, strict=True)
    table = [
        ("Predicted σ over exact Toeplitz", *(f"{ratio:.3f}" for ratio in ratios)),
        (f"Measured FWHM (eV, ± {errors[0]:.2f})", *(f"{width:.2f}" for width in widths)),
    ]
    print_table("Whitener order against resolution", ("Order", *order), table)
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.errorbar(order, widths, errors, marker="o")
    axes.set(xlabel="ARMA order", ylabel="FWHM at 573 eV (eV)", title="Simulated sensor, fixed engine")
    figure.savefig(folder / "order.png", dpi=100)
