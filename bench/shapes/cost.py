"""What each core takes of an ECP5-85, placed and routed, and how many pulses it can fit."""

from pathlib import Path

from multipulse.cli import build, size

BOARD, PERIOD = "ulx3s-85f", 12.8e-6
CORES = ((3, 0, 50e6), (2, 1, 50e6), (3, 1, 50e6), (4, 1, 25e6))
"""Basis vectors, close pairs, and a clock for which the router finishes. `bench/boards.py` builds the default."""


def hardware_cost(folder: Path) -> None:
    for vectors, close, clock in CORES:
        sizing = size(16, PERIOD, device=BOARD, basis_vectors=vectors, close_pairs=close)
        report = build(BOARD, folder / f"core-{vectors}-{close}", sizing.parameters, clock=clock)
        cells = [f"K = {vectors}" + ", close pairs" * close, str(sizing.parameters.pulses)]
        cells += [f"{count:,} ({sizing.resources[name]:,})" for name, count in report["resources"].items()]
        print(f"| {' | '.join(cells)} | {report['fmax_mhz']} MHz | {sizing.highest_rate:,.0f} |", flush=True)
