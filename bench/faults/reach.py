"""Line and toggle coverage of the delivered Verilog. Each line that is never reached must have its reason here."""

import re
import shutil
from collections import Counter
from contextlib import chdir
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from upsets import Rig, delivered

from multipulse.hdl.export.verilog import TOP
from multipulse.model import Parameters
from multipulse.sim.benches.runner import build_bench, run_cocotb
from multipulse.sim.benches.stimulus import example_channel
from multipulse.sim.verilator.paced import DRIVER, run_paced
from multipulse.sim.verilator.toolchain import COVERAGE, build_program, design_key

CORE = Parameters(channels=4, pulses=3, cells=3, template_length=256, table_steps=16, rows=128, tails=4, time_bits=20)

REASONS = {
    "Yosys's test of a register that is always 0, which makes a block run at time 0": r"time_zero",
    "A table is read while that word is written, which the bus refuses for a channel that is being fitted": (
        r"if \(write_port__en && "
    ),
    "A segment is named by its columns, and that number is odd": r"^core_judge case: casez \(_nsignature__addr",
    "A wait that did not arise inside the whole core. The blocks' own benches stall every stream at random": (
        r"^core_\w+ else: .*(scales__ready|summaries__ready|unknowns__|fitted__ready|sums__valid|step\[0\]|i__valid)"
        r"|^core_solver_cell_\d else: .*spare_valid"
    ),
    "The weight of a longer row than these short templates have. The tests on real files have such rows": (
        r"^core_columns case: casez \(row_\d_extra"
    ),
    "A shift is limited to the width of its word, which no window of 16-bit samples came near": (
        r"^core_(accumulator|reporter) cond_then: .* \? 9'h"
    ),
    "A word saturates, which no window came near": (
        r"^core_reporter .*corrected\[|^core_solver_cell_\d if: if \(\(issued\[0\] &|^core_judge cond_then: .*7ffffffff"
    ),
    "No upset fell under that check of that memory. All have one decoder, which is tested for every error": (
        r"^lane_\w+ cond_then: syndrome"
    ),
    "A read port that is always enabled": r"^lane_\w+ else: if \(\w*read\w*__en\w*\)",
    "The guard's address is never beyond a memory whose depth is a power of two": r"^lane_\w+ cond_else: \(orders\[",
}
"""Each with the pattern of `_spelt_out` that it covers."""


class Point(NamedTuple):
    kind: str
    module: str
    line: int
    detail: str


def counted(folder: Path) -> Counter[Point]:
    """Verilator's files, summed over runs and instances."""
    counts: Counter[Point] = Counter()
    for path in folder.glob("*.dat"):
        for fields, count in re.findall(r"^C '(.*)' (\d+)$", path.read_text(), re.MULTILINE):
            known = dict(field.split("\x02") for field in fields.split("\x01")[1:])
            kind, module = known["page"].removeprefix("v_").split("/")
            counts[Point(kind, module, int(known["l"]), known["o"])] += int(count)
    return counts


def exercise(folder: Path) -> None:
    """The cocotb benches of the interfaces, and then hard streams at three paces, with the link blocked in one."""
    key, verilog = design_key(CORE), delivered(CORE)
    bench = build_bench(TOP, key, lambda: verilog, coverage=True)
    for test in ("processor", "adc", "blocked"):
        settings = {"parameters": asdict(CORE), "seed": 0}
        failure = run_cocotb(bench, "multipulse.sim.benches.interfaces", test, settings, folder, False)
        assert failure is None, failure
    program = build_program(TOP, key, lambda: verilog, DRIVER, *COVERAGE, units=("verilated_cov",))
    for seed, (cycles, repeats, blocked) in enumerate(
        [(200, 2, (0, 0))] * 8 + [(30, 30, (0, 0)), (60, 20, (900, 30_000))]
    ):
        calibrations, blocks = zip(
            *(example_channel(4 * seed + n, seed, CORE) for n in range(CORE.channels)), strict=True
        )
        samples = np.array([np.resize(block.samples, 3000 * repeats) for block in blocks])
        with chdir(folder):
            run_paced(samples, calibrations, CORE, cycles, blocked, program)
            Path("coverage.dat").rename(f"paced-{seed}.dat")


def exercise_hardened(folder: Path) -> str:
    """Double upsets, which alone bring out the guard's restarts, and one that stops the fit. Returns the Verilog."""
    rig, random = Rig(1, folder, "--coverage-line", units=("verilated_cov",)), np.random.default_rng(0)
    plan = [rig.draw(random, memories=True, double=True) for _ in range(16)]
    assert not any(hung for hung, _ in rig.run([*plan, rig.outvoted("accumulator", (2, 3))[0]]))
    return delivered(rig.lane)


def added_modules(verilog: str) -> set[str]:
    """The guard, and each memory with its code."""
    modules = re.findall(r"^module (\w+)\((.*?)^endmodule", verilog, re.MULTILINE | re.DOTALL)
    return {name for name, body in modules if name == f"{TOP}_guard" or " coded [" in body}


def _spelt_out(verilog: str, point: Point) -> str:
    """The line, after its `case` statement if it has one, with Yosys's numbered wires replaced by their values."""
    lines = verilog.splitlines()
    text = lines[point.line - 1].strip()
    if point.detail == "case":
        text = next(line.strip() for line in reversed(lines[: point.line]) if "casez" in line) + " " + text
    module = verilog[verilog.index(f"module {point.module}(") :].partition("endmodule")[0]
    values = dict(re.findall(r"assign (_\d+_) = (.*);", module))
    text = re.sub(r"^assign \w+ = ", "", text)
    for _ in range(2):
        text = re.sub(r"\b_\d+_\b", lambda wire: f"({values[wire[0]]})" if wire[0] in values else wire[0], text)
    return f"{point.module.removeprefix(TOP + '_')} {point.detail}: {text}"


def report(counts: Counter[Point], verilog: str) -> bool:
    """Whether every line that was not reached has its reason."""
    lines, explained = verilog.splitlines(), Counter()
    for point in (point for point, count in counts.items() if not count and point.kind != "toggle"):
        text = lines[point.line - 1] if "time_zero" in lines[point.line - 1] else _spelt_out(verilog, point)
        reason = next((reason for reason, pattern in REASONS.items() if re.search(pattern, text)), None)
        explained[reason or f"UNEXPLAINED, line {point.line} of {text}"] += 1
    for name, kinds in (("lines and branches", ("line", "branch")), ("toggles", ("toggle",))):
        if reached := [count > 0 for point, count in counts.items() if point.kind in kinds]:
            print(f"  {sum(reached)} of {len(reached)} {name} ({np.mean(reached):.1%})")
    print("".join(f"    {count:5} {reason}\n" for reason, count in explained.most_common()), end="", flush=True)
    return explained.keys() <= REASONS.keys()


def measure(folder: Path) -> bool:
    plain, hardened = folder / "plain", folder / "hardened"
    for results in (plain, hardened):
        shutil.rmtree(results, ignore_errors=True)
        results.mkdir()
    exercise(plain)
    print("The processor")
    passed = report(counted(plain), delivered(CORE))
    verilog = exercise_hardened(hardened)
    added = added_modules(verilog)
    print("The modules that hardening adds")
    return report(Counter({p: n for p, n in counted(hardened).items() if p.module in added}), verilog) and passed
