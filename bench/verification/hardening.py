"""What hardening takes of a chip: 8 minutes a device, and 45 for `routed`, which checks that TMR outlives routing."""

import json
import re
from collections import defaultdict
from dataclasses import replace

from bench.evidence.results import Result, Run, Table
from bench.hardware.arrays import ARRAYS
from bench.hardware.synthesis import (
    LEAN,
    RESOURCES,
    SYNTHESIS_SOURCES,
    resource_cells,
    routed_clock,
    synthesised,
    tool_versions,
)
from multipulse import size
from multipulse.api.support.progress import SILENT
from multipulse.boards.catalogue import BOARDS
from multipulse.boards.estimate import in_memories
from multipulse.boards.flow import Effort, build_board
from multipulse.model.spec.link import BAUD

SOURCES = (*SYNTHESIS_SOURCES, "bench/hardware/arrays.py")
PARTS = ("routed", "ulx3s-85f", "xqrku060")

_COPY = re.compile(r"(.+_copies)\.copy_([012])(\[\d+\])?")


def count_copies(netlist: dict) -> tuple[int, int, int]:
    """Count, in an ECP5 netlist that nextpnr wrote, the bits of voted registers, those of them that have three
    flip-flops in three places, and all other flip-flops."""
    (top,) = netlist["modules"].values()
    names = {bit: (name, place) for name, net in top["netnames"].items() for place, bit in enumerate(net["bits"])}
    places, others = defaultdict(dict), 0
    for cell in top["cells"].values():
        if cell["type"] == "TRELLIS_FF":
            name, place = names.get(next(iter(cell["connections"]["Q"]), None), ("", 0))
            if copy := _COPY.fullmatch(name):
                places[copy[1], copy[3], place][copy[2]] = cell["attributes"]["NEXTPNR_BEL"]
            else:
                others += 1
    return len(places), sum(len(set(copies.values())) == 3 for copies in places.values()), others


def routed(run: Run) -> Result:
    array = ARRAYS["paper"]
    sizing = size(array.channels, array.period, array.decay, array.rate, array.device, clock=array.clock, harden=1)
    core = replace(LEAN, harden=1) if run.quick else sizing.parameters
    effort = Effort(seeds=(1, 2), minutes=90, options=("--write", "routed.json"))
    report = build_board(array.device, core, array.clock, BAUD, effort, run.folder, SILENT.step)
    (run.folder / "report.json").write_text(json.dumps(report))
    bits, tripled, others = count_copies(json.loads((run.folder / "routed.json").read_text()))
    row = (
        f"{core.steps}, {core.table_steps}, {core.pulses}",
        *resource_cells(report["resources"], report["capacity"]),
        routed_clock(report["fmax_mhz"]),
    )
    return Result(
        f"`build` makes the hardened core that `size` chooses for the paper's array on the `{array.device}`, with its "
        f"serial bridge, using {tool_versions()}. Each flip-flop in the routed netlist is then traced to its register.",
        {
            f"`size` expects the core to keep up at {array.clock / 1e6:g} MHz.": sizing.highest_rate >= array.rate,
            "It routes for that clock.": report["meets_clock"],
            "Every bit of a voted register has three flip-flops, in three places.": tripled == bits > 0,
        },
        {"cost": Table(("`steps`, `table_steps`, `pulses`", *RESOURCES.values(), "Routed clock"), [row])},
        {"tripled": f"{tripled:,} of {bits:,}", "others": f"{others:,}", "clock": f"{array.clock / 1e6:g} MHz"},
    )


def measure(run: Run) -> Result:
    if run.part == "routed":
        return routed(run)
    plain, hardened = (synthesised(run.part, replace(LEAN, harden=harden)) for harden in (0, 1))
    # A memory's output register holds check bits instead of having copies.
    registers = plain["flip_flops"] - in_memories(LEAN, BOARDS[run.part].family.fabric)["flip_flops"]
    rows = [
        (f"`{run.part}`", "Plain", *resource_cells(plain, {})),
        (f"`{run.part}`", "Hardened", *resource_cells(hardened, {})),
    ]
    growth = hardened["luts"] / plain["luts"]
    return Result(
        "Yosys synthesises a lane of 4 channels and 2 pulses a window, with and without hardening.",
        {
            "Synthesis keeps all three copies of the registers.": hardened["flip_flops"] >= 3 * registers,
            "Hardening takes under 3.7 times the LUTs.": growth < 3.7,
        },
        {"cost": Table(("Device", "Lane", *RESOURCES.values()), rows)},
    )
