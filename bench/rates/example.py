"""The paper's record of 14 pulses: predicted and measured errors and correlations (20 seconds)."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from bench.evidence.results import Result, Run, Table
from multipulse.model import ChannelCalibration, ToeplitzNoise, fit_fixed, fit_segment
from multipulse.model.fixed.frontend.trigger import kernel
from multipulse.model.reference.emission import FWHM
from multipulse.model.spec.events import Table as Events
from multipulse.model.spec.stream import Floats
from multipulse.sim import PRESETS

SOURCES = ("model", "sim/detectors")
METHOD = (
    "The simulated soft X-ray sensor. The exact fit predicts the errors and correlations from its covariance. Those of "
    "the bit-accurate model are measured over 1,000 draws of the noise."
)
SOFT, SAMPLES = PRESETS["soft"], 5700
# The paper gives the count, the energies and the 0.4 ms between the 10th and 11th pulses. The other times are ours.
MILLISECONDS = np.array([4.1, 9.7, 14.2, 21.6, 26.3, 31.9, 37.2, 42.4, 43.15, 50.3, 50.7, 57.4, 62.6, 67.9])
ENERGIES = np.where(np.arange(14) == 5, 397.0, 525.0)
ALONE = [0, 1, 2, 3, 4, 6, 11, 12]
"""The 525 eV pulses that have no close neighbour, counted from 0."""


def draw(cal: ChannelCalibration, samples: Floats, events: Events, matrices: dict[str, Floats], path: Path) -> None:
    """Draw one record with its fit, and below it each matrix of correlations."""
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    axes = figure.subplot_mosaic([["record", "record"], list(matrices)], height_ratios=[3, 2])
    time, level = np.arange(SAMPLES) * cal.sample_period * 1e3, events["baseline"][0]
    offsets = np.arange(SAMPLES) - events["sample"][:, None] + cal.arrival
    model = level + events["height"] @ np.interp(offsets, np.arange(cal.length), cal.template, 0, 0)
    weights, record = kernel(cal.trigger.length) / kernel(cal.trigger.length)[0], axes["record"]
    record.plot(time, samples - level, lw=2, alpha=0.5, label="Samples")
    record.plot(time, model - level, "k", lw=0.6, label="Fixed engine's fit")
    record.plot(time, np.convolve(samples - level, weights)[:SAMPLES] - 700, lw=0.5, label="Trigger, offset")
    record.plot(time, 3 * (samples - model) - 1300, lw=0.4, label="Residual × 3, offset")
    record.set(xlabel="Time (ms)", ylabel="ADC counts", title="Fourteen pulses on the simulated sensor")
    record.legend(ncols=2, loc="upper left")
    ticks = range(2, 15, 2)
    for name, matrix in matrices.items():
        figure.colorbar(axes[name].imshow(matrix, cmap="RdBu_r", vmin=-0.6, vmax=0.6, extent=(0.5, 14.5, 14.5, 0.5)))
        axes[name].set(title=f"{name} correlation of heights", xlabel="Pulse", xticks=ticks, yticks=ticks)
    figure.savefig(path, dpi=100)


@threadpool_limits.wrap(limits=1)
def measure(run: Run) -> Result:
    cal, draws = SOFT.calibrate(), 300 if run.quick else 1000
    arrivals = MILLISECONDS * 1e-3 / cal.sample_period
    records = [SOFT.sensor.record(SAMPLES, arrivals, ENERGIES, seed) for seed in range(draws)]
    fits = [events for record in records if len(events := fit_fixed(record, cal)) == len(arrivals)]
    heights, baselines = (np.array([events[column] for events in fits]) for column in ("height", "baseline"))
    measured = np.corrcoef(heights.T)
    with_baseline = np.mean([np.corrcoef(heights[:, pulse], baselines[:, pulse])[0, 1] for pulse in ALONE])

    first, samples = fit_fixed(records[0], cal), records[0].samples.astype(float)
    onsets = (np.rint(first["sample"]).astype(int) - cal.arrival).tolist()
    covariance = np.fft.irfft(np.array(cal.noise.spectrum) / (2 * cal.sample_period))
    exact = fit_segment(samples, cal.basis, onsets, ToeplitzNoise(covariance[: len(covariance) // 2]))
    chosen = [0, *range(1, len(exact.covariance), 2)]  # The baseline, and then each pulse's height.
    deviations = np.sqrt(np.diag(exact.covariance)[chosen])
    correlation = exact.covariance[np.ix_(chosen, chosen)] / np.outer(deviations, deviations)
    predicted = correlation[1:, 1:]
    draw(cal, samples, first, {"Predicted": predicted, "Measured": measured}, run.folder / "example.png")

    # Each entry has a name, the paper's prediction, our prediction and our measurement.
    per_count, apart = FWHM * 525 / heights[:, 0].mean(), np.triu(np.ones((14, 14), bool), 2)
    groups = (("alone", 2.0, ALONE), ("8 and 9", 2.1, [7, 8]), ("10 and 11", 2.4, [9, 10]))
    widths = [
        (name, paper, *(per_count * sigmas[pulses].mean() for sigmas in (exact.sigmas, heights.std(axis=0))))
        for name, paper, pulses in groups
    ]
    between = [
        ("of pulses far apart", 0.01, predicted[apart].mean(), measured[apart].mean()),
        ("of pulses 8 and 9", -0.3, predicted[7, 8], measured[7, 8]),
        ("of pulses 10 and 11", -0.5, predicted[9, 10], measured[9, 10]),
    ]
    correlations = [*between, ("with the baseline", -0.13, correlation[0, 1:][ALONE].mean(), with_baseline)]
    rows = [(f"FWHM in eV, pulses {name}", paper, *(f"{x:.2f}" for x in ours)) for name, paper, *ours in widths]
    rows += [(f"Correlation {name}", f"{paper:+}", *(f"{x:+.2f}" for x in ours)) for name, paper, *ours in correlations]
    return Result(
        METHOD,
        claims={
            "The trigger finds all 14 pulses, and no others, in every draw.": len(fits) == draws,
            "Measured widths are within 15 % of the exact fit's prediction.": all(
                abs(found / expected - 1) < 0.15 for *_, expected, found in widths
            ),
            "Measured correlations between pulses are within 0.1 of it.": all(
                abs(found - expected) < 0.1 for *_, expected, found in between
            ),
        },
        tables={"errors": Table(("", "Paper, predicted", "Exact fit, predicted", "Fixed engine, measured"), rows)},
        figures={"all_found": f"{len(fits):,} of {draws:,}"},
    )
