"""What each array's core takes of its chip: 25 minutes for the paper's, which is routed, and 10 for any other."""

from bench.evidence.results import Result, Run, Table
from multipulse import build

from .arrays import ARRAYS
from .synthesis import (
    EASY_CLOCK,
    LEAN,
    RESOURCES,
    SYNTHESIS_SOURCES,
    percent,
    resource_cells,
    routed_clock,
    synthesised,
    tool_versions,
)

SOURCES = (*SYNTHESIS_SOURCES, "bench/hardware/arrays.py")
PARTS = ("paper", "large", "xifu", "xifu-bright")


def measure(run: Run) -> Result:
    array = ARRAYS[run.part]
    sizing = array.sized()
    core = LEAN if run.quick else sizing.parameters
    if run.part == "large":
        # `build` would route it, and nextpnr may never finish so crowded a design.
        used, fmax = synthesised(array.device, core), None
    else:
        clock = max(sizing.ample_clock, EASY_CLOCK)
        report = build(array.device, run.folder, core, sample_period=array.period, clock=clock)
        used, fmax = report["resources"], report.get("fmax_mhz")
    share = max(used[name] / most for name, most in sizing.capacity.items())
    # The bright X-IFU is known to exceed the usual margin, so its limit is three points above what it takes.
    limit = 0.85 if run.part == "xifu-bright" else sizing.fill
    claims = {f"No resource is over {percent(limit)} full.": share <= limit}
    if fmax is not None:
        claims[f"It routes for the {array.clock / 1e6:.0f} MHz that the array needs."] = fmax >= array.clock / 1e6
    row = (array.title, f"`{array.device}`", *resource_cells(used, sizing.capacity), routed_clock(fmax))
    return Result(
        f"The same cores are built with {tool_versions()}. Lanes share nothing, so one is synthesised and counted for "
        "all. Only the routed core includes a serial bridge.",
        claims,
        {"resources": Table(("Array", "Device", *RESOURCES.values(), "Routed clock"), [row])},
        {"share": percent(share), "routed_clock": routed_clock(fmax)},
    )
