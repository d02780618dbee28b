"""The accuracy that a core loses with coarser tables and fewer pulses in a window (20 seconds)."""

import numpy as np

from bench.evidence.results import Result, Run, Table
from bench.support import detector_files as files
from multipulse.model import Parameters, fit_fixed, fit_float
from multipulse.sim.detectors.trial import dense_scatter, pulses_over_noise, score

SOURCES = ("ground/files", "model", "sim/detectors", "bench/support/detector_files.py")
METHOD = (
    "Simulated pulses on the first real noise file, at 0.3 pulses per decay time and on whole samples, through the "
    "bit-accurate and floating-point models."
)
CORES = ((8, 64, 8), (4, 32, 8), (4, 16, 4), (4, 8, 4), (4, 4, 2))
"""Each core's `steps`, `table_steps` and `pulses`. The first is the default."""


def measure(run: Run) -> Result:
    cal, noise = files.fast_calibration(), files.real_noise(files.FAST_NOISE, 100_000 if run.quick else 600_000)
    known = pulses_over_noise(cal, noise, 0.3, seed=0)
    best, errors, scatters, rows = dense_scatter(cal, noise, known), [], [], []
    for steps, table_steps, pulses in CORES:
        core = Parameters(steps=steps, table_steps=table_steps, pulses=pulses)
        fixed, floating = fit_fixed(known.recording, cal, core), fit_float(known.recording, cal, core)
        differences = ((fixed["height"] - floating["height"]) / floating["sigma"])[fixed["flags"] == 0]
        errors.append(np.sqrt(np.mean(differences**2)))
        scatters.append(score(known, fixed).scatter / best)
        rows.append((steps, table_steps, pulses, f"{errors[-1]:.3f} σ", f"{scatters[-1]:.2f}"))
    return Result(
        METHOD,
        claims={
            "Fixed point costs the default core under 0.02 σ rms.": errors[0] < 0.02,
            "It costs no core over 0.25 σ rms (a margin of about a third).": max(errors) <= 0.25,
            "No core's scatter is over 5 % above the default's.": max(scatters) <= 1.05 * scatters[0],
        },
        tables={"cores": Table(("`steps`", "`table_steps`", "`pulses`", "Fixed minus float, rms", "Scatter"), rows)},
    )
