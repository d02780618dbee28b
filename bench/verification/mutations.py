"""Breaks one operation in each hardware block, and expects the block's bench to notice: 2 minutes a part."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from bench.evidence.results import ROOT, Result, Run, Table
from multipulse.model import Parameters

SOURCES = ("hdl", "model/spec", "model/fixed", "sim/benches")
PARTS = ("frontend", "fit")

CORE = Parameters(channels=4, pulses=3, table_steps=16)
"""With the default core's knots, the benches' short templates would have one on every sample, and need no curves."""


class Mutation(NamedTuple):
    bench: str
    file: str
    """Its path below hdl/."""
    operation: str
    broken: str

    def mutated(self) -> str:
        """Return the file's text with the operation broken."""
        source = (ROOT / "hdl" / self.file).read_text("utf-8")
        if source.count(self.operation) != 1:
            raise LookupError(f"hdl/{self.file} does not have {self.operation!r} exactly once")
        return source.replace(self.operation, self.broken)


# Most change only the last bit of a result.
MUTATIONS = {
    "frontend": (
        Mutation(
            "trigger",
            "frontend/trigger.py",
            '(held["trigger_length"] + 1) * held["oldest"]',
            'held["trigger_length"] * held["oldest"]',
        ),
        Mutation(
            "lineariser", "frontend/lineariser.py", 'old["direct"] + old["left"]', 'old["direct"] + old["left"][1:]'
        ),
        Mutation(
            "trigger", "frontend/faint.py", 'shifted["b"] - shifted["b_leak"]', 'shifted["b"] - shifted["a_leak"]'
        ),
        Mutation("delay", "frontend/delay.py", 'Cat(1, recalled["skipped"])', 'Cat(0, recalled["skipped"])'),
        Mutation("whitener", "frontend/whitener.py", "init=1 << p.coefficient_fraction - 1", "init=0"),
        Mutation("windower", "frontend/replay.py", "age >= job.settle", "age > 2 * job.settle"),
    ),
    "fit": (
        Mutation("rounder", "fit/rounder.py", "Cat(mantissa[:MANTISSA_BITS],", "Cat(0, mantissa[1:MANTISSA_BITS],"),
        Mutation("columns", "fit/bin_pipeline.py", "halves.as_signed(), 1)", "(halves & ~1).as_signed(), 1)"),
        Mutation("accumulator", "fit/accumulator.py", 'round_off(fine["halves"], 1)', 'fine["halves"].shift_right(1)'),
        Mutation("solver", "fit/solver.py", "-divider.quotient", "-divider.quotient - 1"),
        Mutation("chi_squared", "fit/excess.py", 'squared["square"] - noise', 'squared["square"]'),
        Mutation(
            "second_look", "fit/second_look.py", "left + ~Cat(stored.extra, 0).as_signed()", "left - stored.extra"
        ),
        Mutation("reporter", "lib/serial.py", "high.eq(1 << self._drop - 1)", "high.eq(0)"),
        Mutation("tail_level", "lib/curve.py", 'fetched[f"back_{n}"], 2)', 'fetched[f"back_{n}"], 1)'),
        Mutation("core", "fit/history.py", "distance + entries.word.gap", "distance + entries.word.gap + 1"),
    ),
}


def caught(mutation: Mutation) -> bool:
    """Run the bench on a copy of the package that has the mutation, and return whether it found a wrong value."""
    with tempfile.TemporaryDirectory() as scratch:
        package = Path(scratch) / "multipulse"
        for folder in ("api", "boards", "cli", "ground", "hdl", "model", "sim"):
            shutil.copytree(ROOT / folder, package / folder)
        for file in ROOT.glob("__init__.py*"):
            shutil.copy(file, package)
        (package / "hdl" / mutation.file).write_text(mutation.mutated(), "utf-8")
        (Path(scratch) / "core.json").write_text(json.dumps({"parameters": asdict(CORE)}))
        arguments = ["simulate", mutation.bench, "--core", "core.json"]
        # Builds are cached under a hash of their source, so the broken one cannot be taken for the real one.
        result = subprocess.run(
            [sys.executable, "-m", "multipulse.cli", *arguments],
            cwd=scratch,
            env=os.environ | {"PYTHONPATH": scratch, "COLUMNS": "1000"},
            capture_output=True,
            text=True,
        )
    print(f"hdl/{mutation.file}: {result.stdout.strip() or result.stderr.strip()}", flush=True)
    # A bench that fails to build or to start has caught nothing.
    return result.returncode == 1 and "the model has" in result.stdout


def measure(run: Run) -> Result:
    results = {mutation: caught(mutation) for mutation in MUTATIONS[run.part][: 1 if run.quick else None]}
    benches = dict.fromkeys(f"`{mutation.bench}`" for mutation in results)
    row = (", ".join(benches), f"{sum(results.values())} of {len(results)}")
    return Result(
        "One arithmetic operation of each block is broken in a copy of the source, most of them in the last bit alone. "
        "The fault is caught if `multipulse simulate` then reports a value that differs from the model's.",
        {"Each bench catches the fault in its block.": all(results.values())},
        {"caught": Table(("Benches", "Faults caught"), [row])},
    )
