"""Measures the figures in docs/throughput.md, each beside its baseline.

Usage: python bench/array FOLDER [PART...]

The parts are software (5 minutes, 7 GB of disk, best on an idle machine), work, sustained, built, size, soak, and
fit, which prints new figures for boards/estimate.py. By default all but the last run, in about three hours.
"""

import sys
import tempfile
from pathlib import Path

import estimates
import firmware
import software


def run(part: str, folder: Path) -> None:
    if part == "software":
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            for measure in (software.speed, software.growth, software.memory):
                measure(Path(scratch))
    elif part == "work":
        firmware.work()
    elif part == "soak":
        firmware.soak()
    for name in firmware.ARRAYS:
        if part == "sustained":
            firmware.sustained(name)
        elif part == "built":
            firmware.built(name, folder)
    for index in range(len(estimates.CHECKED)) if part == "size" else ():
        estimates.check_resources(index, folder)
        estimates.check_losses(index)
    for device in estimates.FITTED if part == "fit" else ():
        estimates.fit_logic(device, folder)


if __name__ == "__main__":
    usual = ["software", "work", "sustained", "built", "size", "soak"]
    if len(sys.argv) < 2 or set(sys.argv[2:]) - {*usual, "fit"}:
        sys.exit(__doc__)
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    for name in sys.argv[2:] or usual:
        run(name, Path(sys.argv[1]))
