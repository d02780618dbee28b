"""What hardening takes of a chip, and whether TMR outlives synthesis: 15 minutes a device."""

from dataclasses import replace

from bench.evidence.results import Result, Run, Table
from bench.hardware.synthesis import LEAN, RESOURCES, SYNTHESIS_SOURCES, resource_cells, synthesised
from multipulse.boards.catalogue import BOARDS
from multipulse.boards.estimate import in_memories

SOURCES = SYNTHESIS_SOURCES
PARTS = ("ulx3s-85f", "xqrku060")


def measure(run: Run) -> Result:
    """The lane is already a small one, so a quick run is no shorter."""
    plain, hardened = (synthesised(run.part, replace(LEAN, harden=harden)) for harden in (0, 1))
    # A memory's output register holds check bits instead of having copies.
    registers = plain["flip_flops"] - in_memories(LEAN, BOARDS[run.part].family.fabric)["flip_flops"]
    growth = hardened["luts"] / plain["luts"]
    rows = [
        (f"`{run.part}`", "Plain", *resource_cells(plain, {})),
        (f"`{run.part}`", "Hardened", *resource_cells(hardened, {})),
    ]
    return Result(
        "Yosys synthesises a lane of 4 channels and 2 pulses a window, with and without hardening.",
        {
            "Synthesis keeps all three copies of the registers.": hardened["flip_flops"] >= 3 * registers,
            "Hardening takes under 3.7 times the LUTs, a margin of a tenth over the worse device.": growth < 3.7,
        },
        {"cost": Table(("Device", "Lane", *RESOURCES.values()), rows)},
    )
