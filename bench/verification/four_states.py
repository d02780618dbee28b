"""The delivered bench in Icarus Verilog, which has four states: 1 minute a part, or 4 if it is hardened."""

import os
import re
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

from bench.evidence.results import Result, Run, Table
from multipulse import generate
from multipulse.model import Calibration, Parameters
from multipulse.sim.benches.stimulus import example_channel
from multipulse.sim.verilator.toolchain import verilator_environment

SOURCES = ("hdl", "model/spec", "model/fixed", "sim/benches")
PARTS = ("plain-2", "plain-4", "hardened-2", "hardened-4")
"""Whether the core is hardened, and its number of basis vectors."""

SMALL = Parameters(
    **{"channels": 2, "pulses": 3, "cells": 2, "accumulators": 1, "interpolators": 1, "order": 3, "tails": 8},
    **{"template_length": 128, "steps": 4, "table_steps": 4, "rows": 128, "delay_length": 32, "trigger_length": 15},
)


def deliver(core: Parameters, folder: Path, channels: int = 1) -> None:
    calibrations = tuple(example_channel(channel, 0, core)[0] for channel in range(channels))
    generate(folder, core, calibration=Calibration(channels=calibrations))


def run_icarus(folder: Path) -> str:
    """Return what the bench in that folder prints."""
    subprocess.run(["iverilog", "-g2005", "-o", "bench", "multipulse_bench.v", "multipulse.v"], cwd=folder, check=True)
    return subprocess.run(["vvp", "-n", "bench"], cwd=folder, check=True, capture_output=True, text=True).stdout


def run_verilator(folder: Path) -> str:
    """The same in Verilator, from random contents."""
    with tempfile.TemporaryDirectory() as scratch:
        sources = [folder / name for name in ("multipulse_bench.v", "multipulse.v")]
        command = [
            "verilator",
            "--binary",
            "-Wno-lint",
            "-CFLAGS",
            "-std=c++20",
            "-MAKEFLAGS",
            "OPT_FAST=-O0",
            *sources,
        ]
        environment = os.environ | verilator_environment(Path(scratch))
        subprocess.run(command, cwd=scratch, env=environment, check=True, capture_output=True)
        program = [Path(scratch) / "obj_dir" / "Vmultipulse_bench", "+verilator+rand+reset+2"]
        return subprocess.run(program, cwd=folder, check=True, capture_output=True, text=True).stdout


def break_an_operator(folder: Path) -> None:
    """Turn the first product in the solver's first cell into a sum."""
    path = folder / "multipulse.v"
    broken, count = re.subn(
        r"(?s)(module \w+_solver_cell_0 \(.*?\$signed[^;]*? )\*( [^;]*;)", r"\1+\2", path.read_text(), count=1
    )
    if not count:
        raise LookupError("the solver has no product; has a name in hdl/ changed?")
    path.write_text(broken)


def measure(run: Run) -> Result:
    kind, vectors = run.part.split("-")
    folder = run.folder / "core"
    deliver(replace(SMALL, harden=int(kind == "hardened"), basis_vectors=int(vectors)), folder, 1 if run.quick else 2)
    verdicts = [run_icarus(folder), run_verilator(folder)]
    break_an_operator(folder)
    broken = run_icarus(folder)
    return Result(
        "Icarus Verilog runs the bench that `generate` delivers, on a small core with two simulated channels. Every "
        "register and memory starts undefined. Verilator runs it from random contents. Icarus then runs it again "
        "with one product of the solver turned into a sum.",
        {
            "No output is undefined, and the telemetry is the model's.": all(v.startswith("PASS") for v in verdicts),
            "The broken core fails.": broken.startswith("FAIL"),
        },
        {
            "verdicts": Table(
                ("Core", "Basis vectors", "In Icarus", "In Verilator", "When broken"),
                [(kind.capitalize(), vectors, *(verdict[:4] for verdict in verdicts), broken[:4])],
            )
        },
    )
