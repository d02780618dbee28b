"""The error of real pulses on a tail, with everything learned from the other half of the file (6 minutes)."""

import numpy as np
from threadpoolctl import threadpool_limits

from bench.evidence.results import Result, Run, Table
from bench.support import detector_files as files
from bench.support.formatting import percent

SOURCES = ("api", "ground", "model", "bench/support/detector_files.py")
METHOD = "Real data, through the bit-accurate model. Each half of the file is calibrated and corrected from the other."
TWO, THREE = (2, "All"), (3, "All")
CHOICES = ((2, "The paper's"), TWO, THREE, (4, "All"))
"""The number of basis vectors, and the corrections."""
SEEDS = range(100, 120)
HEADINGS = ("Basis vectors", "Corrections", "Learned on the first half", "On the second", "Both", "Random splits")


@threadpool_limits.wrap(limits=1)
def measure(run: Run) -> Result:
    rows, mean_miss, isolated_miss, pulses = [], {}, {}, {}
    found = {choice: [] for choice in ((TWO, THREE) if run.quick else CHOICES)}
    for seed in (None, *(() if run.quick else SEEDS)):
        paths = files.halves(files.SLOW_PULSES, run.folder, seed)
        calibrations = {vectors: files.calibrate_each(paths, vectors) for vectors in dict(list(found))}
        for (vectors, kind), splits in found.items():
            options = {"paper_only": kind != "All", "calibrations": calibrations[vectors]}
            splits.append(files.held_out_misses(paths, vectors, **options))
    for choice, splits in found.items():
        # A quick run has only the split in order of time, which then stands in for the random ones.
        (on_tails, isolated), shuffled = splits[0], splits[1:] or splits
        both, medians = np.concatenate(on_tails), [np.median(np.concatenate(tails)) for tails, _ in shuffled]
        mean_miss[choice], pulses[choice] = np.mean(medians), len(both)
        isolated_miss[choice] = np.median(np.concatenate(isolated))
        in_order = (f"{100 * np.median(misses):.2f}" for misses in (*on_tails, both))
        at_random = f"{100 * mean_miss[choice]:.2f} ± {100 * np.std(medians):.2f}"
        rows.append((*choice, *in_order, at_random, f"{100 * isolated_miss[choice]:.3f}"))
    return Result(
        METHOD,
        claims={
            "Over the random splits, three vectors miss by less than two.": mean_miss[THREE] < mean_miss[TWO],
            "They miss by under 0.4 % (a margin of about a quarter).": mean_miss[THREE] < 0.004,
            "Isolated pulses miss by under 0.06 % (a margin of about a seventh).": max(isolated_miss.values()) < 0.0006,
        },
        tables={"misses": Table((*HEADINGS, "Isolated pulses"), rows)},
        figures={
            "two_vectors": percent(mean_miss[TWO], 2),
            "three_vectors": percent(mean_miss[THREE], 2),
            "pulses": str(pulses[TWO]),
        },
    )
