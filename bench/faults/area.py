"""What hardening takes of a chip, and whether the three copies of each register outlive synthesis."""

import sys
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "array"))
from estimates import FITTED, synthesised

from multipulse.boards.catalogue import BOARDS
from multipulse.boards.estimate import estimate, in_memories


def measure(folder: Path) -> bool:
    passed = True
    for device, lanes in FITTED.items():
        fabric, plain, hardened = BOARDS[device].family.fabric, lanes[1], replace(lanes[1], harden=1)
        before, after = (synthesised(device, lane, folder) for lane in (plain, hardened))
        print(f"{device}: plain {before}\n    hardened {after}\n    estimated {estimate(hardened, fabric)}", flush=True)
        # A memory's output register holds check bits instead of having copies.
        passed &= after["flip_flops"] >= 3 * (before["flip_flops"] - in_memories(plain, fabric)["flip_flops"])
    return passed
