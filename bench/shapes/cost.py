"""What each core takes of an ECP5-85, placed and routed, and how many pulses it can fit."""

from pathlib import Path

from multipulse.cli import build, size

BOARD, PERIOD = "ulx3s-85f", 12.8e-6
CORES = ((3, 0), (2, 1), (3, 1), (4, 1))
"""Basis vectors, and whether the trigger looks for close pairs. `bench/boards.py` builds the default."""


def hardware_cost(folder: Path) -> None:
    for vectors, close in CORES:
        sizing = size(16, PERIOD, device=BOARD, basis_vectors=vectors, close_pairs=close)
        report = build(BOARD, folder / f"core-{vectors}-{close}", sizing.parameters, sample_period=PERIOD)
        cells = [f"K = {vectors}" + ", close pairs" * close, str(sizing.parameters.pulses)]
        cells += [f"{count:,} ({sizing.resources[name]:,})" for name, count in report["resources"].items()]
        print(f"| {' | '.join(cells)} | {report['fmax_mhz']} MHz | {sizing.highest_rate:,.0f} |", flush=True)
