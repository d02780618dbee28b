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

from multipulse.hdl.verilog import TOP
from multipulse.model import Parameters
from multipulse.sim.bench_runner import build_bench, run_cocotb
from multipulse.sim.benches.stimulus import example_channel
from multipulse.sim.paced import DRIVER, run_paced
from multipulse.sim.toolchain import COVERAGE, build_program, design_key

CORE = Parameters(channels=4, pulses=3, cells=3, template_length=256, table_steps=16, rows=128, tails=4, time_bits=20)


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
    """The two cocotb benches of the interfaces, and then hard streams at three paces, with the link blocked in one."""
    key, verilog = design_key(CORE), delivered(CORE)
    bench = build_bench(TOP, key, lambda: verilog, coverage=True)
    for test in ("processor", "adc"):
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
