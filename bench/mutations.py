"""Breaks one arithmetic operation in each hardware block, in a copy of the source, and expects its bench to fail.

Usage: python bench/mutations.py [BLOCK...]
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[1]

# Bench, file, the operation, and the same operation broken. Most change only the last bit of a result.
MUTATIONS = [
    ("trigger", "trigger", "(held.trigger_length + 1) * held.oldest", "held.trigger_length * held.oldest"),
    ("delay", "delay", "read.time + read.skipped + 1", "read.time + 1"),
    ("whitener", "whitener", "1 << p.coefficient_fraction - 1", "0"),
    ("windower", "windower", "shifted[1].onset - shifted[0].onset", "shifted[1].onset + shifted[0].onset"),
    ("columns", "row_pipeline", "round_off(shifted.halves, 1)", "shifted.halves.shift_right(1)"),
    ("accumulator", "accumulator", "own * broadcast", "own * broadcast | 1"),
    ("solver", "solver", "high + low.shift_right(half)", "high - low.shift_right(half)"),
    ("judge", "judge", "before + squared.square - noise", "before + squared.square"),
    ("reporter", "reporter", "height + round_off(product,", "height - round_off(product,"),
    ("prior", "curve", "bow.shift_left(2)", "bow.shift_left(1)"),
    ("rounder", "rounder", "(fine.variance >> exponent)", "(fine.variance >> exponent + 1)"),
    ("core", "history", "distance + read_port.data.gap", "distance + read_port.data.gap + 1"),
]


def caught(bench: str, file: str, operation: str, broken: str) -> bool:
    with tempfile.TemporaryDirectory() as scratch:
        package = Path(scratch) / "multipulse"
        for folder in ("boards", "cli", "ground", "hdl", "model", "sim"):
            shutil.copytree(SOURCE / folder, package / folder)
        (package / "__init__.py").touch()
        path = package / "hdl" / f"{file}.py"
        if path.read_text().count(operation) != 1:
            sys.exit(f"hdl/{file}.py does not have {operation!r} exactly once")
        path.write_text(path.read_text().replace(operation, broken))
        command = [sys.executable, "-m", "multipulse.cli", "simulate", bench, "--channels", "4", "--pulses", "3"]
        environment = os.environ | {"MULTIPULSE_CACHE": str(Path(scratch) / "cache")}
        result = subprocess.run(command, cwd=scratch, env=environment, capture_output=True, text=True, check=False)
    print(f"hdl/{file}.py: {operation}  ->  {broken}\n    {result.stdout.strip() or result.stderr.strip()}", flush=True)
    # A bench that fails to build or start has caught nothing.
    return result.returncode == 1 and "the model has" in result.stdout


if __name__ == "__main__":
    results = [caught(*mutation) for mutation in MUTATIONS if mutation[0] in sys.argv[1:] or len(sys.argv) == 1]
    print(f"{sum(results)} of {len(results)} caught")
    sys.exit(not results or not all(results))
