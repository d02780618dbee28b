"""The accuracy that a core loses with coarser tables and fewer pulses in a window (20 seconds)."""

import numpy as np

from bench.evidence.results import Result, Run, Table
from bench.support import detector_files as files
from multipulse.boards.demands import Demands
from multipulse.boards.table_error import table_error
from multipulse.model import Parameters, fit_fixed, fit_float
from multipulse.sim.detectors.trial import dense_scatter, pulses_over_noise, score

SOURCES = ("ground/files", "model", "boards/table_error.py", "sim/detectors", "bench/support/detector_files.py")
METHOD = (
    "Simulated pulses on the first real noise file, at 0.3 pulses per decay time and on whole samples, through the "
    "bit-accurate and floating-point models."
)
CORES = ((8, 64, 0, 8), (4, 32, 0, 8), (4, 16, 1, 4), (4, 8, 1, 4), (4, 8, 2, 2), (4, 4, 1, 2))
"""Each core's values of `NAMES`. The first is the default."""
NAMES, PER_DECAY = ("steps", "table_steps", "minor_halvings", "pulses"), 0.3


def measure(run: Run) -> Result:
    cal, noise = files.fast_calibration(), files.real_noise(files.FAST_NOISE, 100_000 if run.quick else 600_000)
    known = pulses_over_noise(cal, noise, PER_DECAY, seed=0)
    best, errors, expected, scatters, rows = dense_scatter(cal, noise, known), [], [], [], []
    for values in CORES:
        core = Parameters(**dict(zip(NAMES, values, strict=True)))
        fixed, floating = fit_fixed(known.recording, cal, core), fit_float(known.recording, cal, core)
        differences = ((fixed["height"] - floating["height"]) / floating["sigma"])[fixed["flags"] == 0]
        errors.append(np.sqrt(np.mean(differences**2)))
        expected.append(table_error(core, Demands.of([cal]), PER_DECAY))
        scatters.append(score(known, fixed).scatter / best)
        rows.append((*values, f"{errors[-1]:.3f} σ", f"{expected[-1]:.3f} σ", f"{scatters[-1]:.2f}"))
    headings = (*(f"`{name}`" for name in NAMES), "Fixed minus float, rms", "Estimated by `size`", "Scatter")
    return Result(
        METHOD,
        claims={
            "Fixed point costs the default core under 0.02 σ rms.": errors[0] < 0.02,
            "It costs no core over 0.25 σ rms.": max(errors) <= 0.25,
            "`size` estimates each cost within a factor of 3.": np.abs(np.log(np.divide(errors, expected))).max()
            < np.log(3),
            "No core's scatter is over 5 % above the default's.": max(scatters) <= 1.05 * scatters[0],
        },
        tables={"cores": Table(headings, rows)},
    )
