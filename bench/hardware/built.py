"""What each array's core takes of its chip: 8 minutes for one that is routed or hardened, and 2 for any other."""

from bench.evidence.results import Result, Run, Table
from multipulse import build

from .arrays import ARRAYS
from .paced import PACED_SOURCES
from .synthesis import (
    LEAN,
    RESOURCES,
    SYNTHESIS_SOURCES,
    percent,
    resource_cells,
    routed_clocks,
    synthesised,
    tool_versions,
)

SOURCES = (*PACED_SOURCES, *SYNTHESIS_SOURCES, "bench/hardware/arrays.py")
PARTS = ("large", "xifu-bright", "xifu-hardened")


def measure(run: Run) -> Result:
    array = ARRAYS[run.part]
    sizing = array.sized()
    core = LEAN if run.quick else sizing.parameters
    report = build(array.device, run.folder, core, sample_period=array.period, clock=array.clock)
    # `size` answers for the core, and leaves out the bridge that a routed one has.
    used = synthesised(array.device, core) if report["routed"] else report["resources"]
    share = max(used[name] / most for name, most in sizing.capacity.items())
    errors = [sizing.resources[name] / used[name] - 1 for name in RESOURCES]
    claims = {
        f"The core fills no resource over {percent(sizing.fill)}.": share <= sizing.fill,
        "`size` estimates each resource within 15 %.": run.quick or max(map(abs, errors)) <= 0.15,
    }
    if report["routed"]:
        claims[f"It meets the {array.clock / 1e6:.0f} MHz that it is simulated at."] = report["meets_clock"]
    estimates = f"{percent(min(errors))} to {percent(max(errors))}"
    row = (array.title, f"`{array.device}`", *resource_cells(used, sizing.capacity), estimates, routed_clocks(report))
    return Result(
        f"The same cores are built with {tool_versions()}. Lanes share nothing, so one is synthesised and counted for "
        "all. A core is counted without its serial bridge, and routed with it.",
        claims,
        {"resources": Table(("Array", "Device", *RESOURCES.values(), "Errors of `size`", "Routed clock"), [row])},
        {"share": percent(share), "routed_clock": routed_clocks(report)},
    )
