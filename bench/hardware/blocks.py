"""Where the logic goes: each block alone on an ECP5-85, synthesised and routed, in a minute or two a part."""

import json

from bench.evidence.results import Result, Run, Table
from multipulse import size
from multipulse.api.sizing import demands_of
from multipulse.boards.catalogue import BOARDS
from multipulse.boards.event_rate import event_cost
from multipulse.boards.tools import count_resources, run_tool, synthesise
from multipulse.hdl.export.verilog import to_verilog
from multipulse.model.spec.choices import RENAMED_BENCHES
from multipulse.sim.benches.runner import BLOCKS

from .synthesis import RESOURCES, SYNTHESIS_SOURCES, resource_cells, routed_clock, tool_versions

SOURCES = SYNTHESIS_SOURCES
PARTS = (
    "trigger",
    "delay",
    "whitener",
    "windower",
    "columns",
    "accumulator",
    "solver",
    "chi_squared",
    "reporter",
    "tail_level",
    "rounder",
)
BOARD, PERIOD, PER_DECAY = "ulx3s-85f", 12.8e-6, 0.3


def measure(run: Run) -> Result:
    board, sizing = BOARDS[BOARD], size(sample_period=PERIOD, device=BOARD)
    core = sizing.parameters
    (run.folder / "block.v").write_text(to_verilog(BLOCKS[RENAMED_BENCHES.get(run.part, run.part)](core), "block"))
    cells = synthesise(board.family, ["block.v"], "block", run.folder, "write_json block.json")
    options = ["--json", "block.json", "--out-of-context", "--freq", "100", "--timing-allow-fail", "--quiet"]
    run_tool(
        "nextpnr-ecp5", [*board.nextpnr, *options, "--router", "router2", "--report", "timing.json"], run.folder, 600
    )
    fmax = min(clock["achieved"] for clock in json.loads((run.folder / "timing.json").read_text())["fmax"].values())

    per_pulse = event_cost(core, demands_of(None, PERIOD, None), PER_DECAY).blocks
    per_sample = core.whitener_cycles if run.part == "whitener" else 1
    cycles = per_pulse[run.part] * sizing.rate if run.part in per_pulse else per_sample / PERIOD
    busy = f"{100 * cycles * core.channels / board.clock:.2g} %"
    row = (f"`{run.part}`", *resource_cells(count_resources(board.family, cells), {}), busy, routed_clock(fmax))
    return Result(
        f"Each block of the 16-channel core is built by itself for the `{BOARD}`, with {tool_versions()}, so paths "
        "between blocks are not timed. The busy share is counted from the model's windows, for the paper's detector at "
        f"{PER_DECAY} pulses per decay time and {board.clock / 1e6:g} MHz.",
        {"It meets the board's clock.": fmax >= board.clock / 1e6},
        {"blocks": Table(("Block", *RESOURCES.values(), "Busy", "Routed clock"), [row])},
    )
