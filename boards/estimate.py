"""Estimating the LUTs, flip-flops, multipliers and block RAMs that a core takes, without synthesis.

Memories are counted one by one. Logic is a linear model, which `bench/hardware/refit.py` fits to synthesis and checks.
"""

from collections import Counter
from math import ceil

import numpy as np

from ..hdl.export.memories import Ram, memories
from ..model.spec import grid
from ..model.spec.parameters import Parameters
from ..model.spec.stream import Floats
from .families import Fabric

BLOCK_BITS = 18 * 1024
_SHAPES = ((1, 16384), (2, 8192), (4, 4096), (9, 2048), (18, 1024))
"""The widths and depths of a block RAM with two full ports. With one to write and one to read it is also 36 × 512."""
_VECTOR = {"luts": 640, "flip_flops": 440, "multipliers": 8}
_RETRIGGER = {"luts": 220, "flip_flops": 470, "multipliers": 2}
"""The logic that a further basis vector and the retrigger correction add, as measured on an ECP5.
Other families are taken to be alike."""
_OPTIONS = {"luts": (800, 400, 500), "flip_flops": (650, 400, 200), "multipliers": (1, 0, 0)}
"""The same for phases, smoothing and the full range. Their sum is from synthesis, but its split is a rough one."""


def features(lane: Parameters) -> Floats:
    """Return the sizes of a lane in which the model of its logic is linear. `Fabric.logic` has their coefficients."""
    time_bits = lane.span_bits + grid.doublings(lane.template_length - 1, lane.table_steps)
    cells, channel_bits = min(lane.cells, lane.columns), (lane.channels - 1).bit_length()
    return np.array([1, lane.columns, cells, lane.order, lane.taps_per_cycle, time_bits, channel_bits])


def _blocks(ram: Ram, fabric: Fabric) -> int:
    """Count the block RAMs that a memory takes, in the shape that suits it best."""
    shared = ram.read_back and (fabric.shares_port or ram.unchecked)
    shapes = _SHAPES if shared else (*_SHAPES, (36, 512))
    # Parts of a deep memory share a block, in whole bytes of 9 bits.
    padded = (ceil(ram.width / min(width, 9)) * min(width, 9) for width, _ in shapes)
    return (ram.readers + ram.read_back - shared) * min(
        ceil(ceil(ram.depth / depth) * bits / width) for bits, (width, depth) in zip(padded, shapes, strict=True)
    )


def in_memories(lane: Parameters, fabric: Fabric) -> Counter[str]:
    """Count the resources that a lane's memories take, each as LUT RAM or block RAM as Yosys would choose."""
    used: Counter[str] = Counter()
    for ram in memories(lane):
        depth = ceil(ram.depth / fabric.least_depth) * fabric.least_depth
        luts = ceil(ram.readers * ram.width * depth / fabric.bits_per_lut[ram.read_back])
        if ram.in_luts or ram.at_once or luts < fabric.block_cost * _blocks(ram, fabric):
            outputs = ram.width * (ram.readers + ram.read_back)
            used["luts"] += luts + outputs * ((ram.depth - 1) // fabric.bank_depth) // fabric.choices_per_lut
            used["flip_flops"] += outputs * (not ram.at_once)
        else:
            used["block_rams"] += _blocks(ram, fabric)
    return used


def estimate(parameters: Parameters, fabric: Fabric) -> dict[str, int]:
    """Estimate the resources of all lanes together, under the names that a build's report uses."""
    used, amounts = in_memories(parameters.lane, fabric), features(parameters.lane)
    growth = fabric.hardening if parameters.harden else {}
    for name, costs in fabric.logic.items():
        options = len(parameters.extras) * _VECTOR[name] + parameters.close_pairs * _RETRIGGER[name]
        options += int(np.dot(_OPTIONS[name], (parameters.has_phases, parameters.smoothing, parameters.full_range)))
        used[name] += round(growth.get(name, 1) * (float(amounts @ costs) + options))
    return {name: parameters.lanes * used[name] for name in ("luts", "flip_flops", "multipliers", "block_rams")}
