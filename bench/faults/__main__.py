"""Measures the figures in docs/faults.md, and fails if one is out of bounds.

Usage: python bench/faults FOLDER [PART...]

The parts are troubles, upsets, area, proofs, random and coverage. By default all run, in about an hour and a half.
"""

import importlib
import sys
from pathlib import Path

PARTS = {part: part for part in ("troubles", "upsets", "area", "proofs")} | {
    "random": "random_cores",
    "coverage": "reach",
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or set(sys.argv[2:]) - set(PARTS):
        sys.exit(__doc__)
    folder = Path(sys.argv[1]).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    failed = [part for part in sys.argv[2:] or PARTS if not importlib.import_module(PARTS[part]).measure(folder)]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
