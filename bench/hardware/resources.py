"""The default core's resources on each target: 20 minutes for an ECP5, which is routed, and 5 for any other."""

from bench.evidence.results import Result, Run, Table
from multipulse import build, size

from .synthesis import EASY_CLOCK, LEAN, RESOURCES, SYNTHESIS_SOURCES, resource_cells, routed_clock, tool_versions

SOURCES = SYNTHESIS_SOURCES
PARTS = ("ulx3s-85f", "ecp5-5g-evn", "arty-a7-100", "kcu105", "xqrku060", "polarfire", "ng-ultra", "certus-nx")

PERIOD = 12.8e-6


def measure(run: Run) -> Result:
    core, clock = (LEAN, EASY_CLOCK) if run.quick else (None, None)
    report = build(run.part, run.folder, core, sample_period=PERIOD, clock=clock)
    used, timing = report["resources"], routed_clock(report.get("fmax_mhz"))
    # Had the wide multipliers or the 0.8 Mbit of memory gone into logic, these limits would be far exceeded.
    claims = {"The core takes at most 60,000 LUTs.": used["luts"] <= 60_000}
    claims["It takes at most 45,000 flip-flops."] = used["flip_flops"] <= 45_000
    claims["Its products use at least 30 hard multipliers."] = used["multipliers"] >= 30
    if not run.quick:
        claims["Its memories use at least 25 block RAMs."] = used["block_rams"] >= 25
    if report["routed"]:
        claims["It meets timing at the board's clock."] = report["fmax_mhz"] >= report["clock_mhz"]
    row = (f"`{run.part}`", *resource_cells(used, report["capacity"]), timing)
    return Result(
        f"`build` makes the default core for each target, with {tool_versions()}. "
        "The figures for a board include its serial bridge.",
        claims,
        {"resources": Table(("Target", *RESOURCES.values(), "Routed clock"), [row])},
        {
            "luts": f"{used['luts']:,}",
            "multipliers": f"{used['multipliers']:,}",
            "routed_clock": timing,
            "highest_rate": f"{size(sample_period=PERIOD, device=run.part).highest_rate:,.0f}",
        },
    )
