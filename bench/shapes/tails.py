"""Real pulses on a tail: everything is learned from half of the records, and judged on the other half."""

from tempfile import TemporaryDirectory

import numpy as np
from common import print_table

from bench.support import detector_files as files

METHODS = {
    "K = 2, the paper's corrections": (2, True),
    **{f"K = {size}, all corrections": (size, False) for size in (2, 3, 4)},
}
SEEDS = range(100, 120)


def real_tails() -> None:
    rows = []
    for name, (size, paper_only) in METHODS.items():
        with TemporaryDirectory() as folder:
            plain, *shuffled = (
                files.held_out_misses(files.halves(files.SLOW_PULSES, folder, seed), size, paper_only=paper_only)
                for seed in (None, *SEEDS)
            )
        medians = [100 * np.median(np.concatenate(tails)) for tails, _ in shuffled]
        rows.append(
            (
                name,
                *(f"{100 * np.median(misses):.2f}" for misses in (*plain[0], np.concatenate(plain[0]))),
                sum(map(len, plain[0])),
                f"{np.mean(medians):.2f} ± {np.std(medians):.2f}",
                f"{100 * np.median(np.concatenate(plain[1])):.3f}",
            )
        )
    headings = ("", "Learned on the first half", "On the second", "Both", "Pulses", "Random halves", "Isolated")
    print_table(f"{files.SLOW_PULSES}: median miss of the strong line, in per cent", headings, rows)
