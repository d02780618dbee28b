"""Synthesises a small processor to gates and memories in Yosys, and replays piled-up pulses through the netlist.

Usage: python bench/gates.py
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from multipulse.boards.catalogue import Family
from multipulse.boards.tools import synthesise
from multipulse.ground.files.telemetry import Packets
from multipulse.hdl.export.verilog import TOP, processor_verilog
from multipulse.model import ArrayRecording, Parameters
from multipulse.model.engines.streaming import feed
from multipulse.model.fixed.core import FixedChannel
from multipulse.sim.benches.runner import build_bench, replay_over_axi
from multipulse.sim.benches.stimulus import example_channel

SMALL = Parameters(
    channels=1,
    pulses=2,
    cells=1,
    order=2,
    template_length=128,
    steps=4,
    table_steps=4,
    rows=64,
    delay_length=16,
    trigger_length=7,
    tails=16,
    table_bits=14,
    solver_fraction=24,
)
# All of `synth` except the step that turns memories into flip-flops, as every device has memories of its own.
TO_GATES = "opt -fast -full; techmap; opt -fast; abc; opt -fast; splitnets; clean -purge"

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "design.v").write_text(processor_verilog(SMALL))
        flow = Family(f"synth -flatten -top {TOP} -run :fine; {TO_GATES}; hierarchy -check", {})
        cells = synthesise(flow, "design.v", TOP, folder, "write_verilog -noattr gates.v")
        netlist = (folder / "gates.v").read_text()
    if any(not kind.startswith(("$_", "$mem")) for kind in cells):
        sys.exit(f"not everything became gates: {cells}")
    print(f"{sum(cells.values())} cells: {cells}", flush=True)

    calibration, block = example_channel(0, 0, SMALL)
    recording, model = ArrayRecording(block.samples[:1200], 1.0), FixedChannel(calibration, SMALL)
    expected = np.concatenate([model.push(part) for part in feed(recording, calibration)])
    found = Packets()
    found.read(replay_over_axi((recording, calibration), SMALL, build_bench(TOP, netlist, lambda: netlist)))
    equal = np.array_equal(found.words[0], expected)
    print(
        f"{len(expected)} events, {np.count_nonzero(expected['prior_level'])} on a tail; equal to the model's: {equal}"
    )
    sys.exit(not equal)
