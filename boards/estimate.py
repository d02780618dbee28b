"""Estimating the LUTs, flip-flops, multipliers and block RAMs that a core takes, without synthesis.

Memories are counted one by one. Logic is a linear model, whose costs `bench/hardware/refit.py` measures.
"""

from collections import Counter
from collections.abc import Callable
from math import ceil

import numpy as np

from ..hdl.export.memories import Ram, memories
from ..hdl.frontend.lineariser import lineariser_cycles
from ..hdl.lib.block import Block
from ..hdl.processor import processor_of
from ..model.spec import grid
from ..model.spec.parameters import Parameters
from .families import Fabric

LOGIC = ("luts", "flip_flops", "multipliers")
"""The resources that logic takes."""


def features(lane: Parameters) -> dict[str, int]:
    """Return the sizes of a lane in which the model of its logic is linear. `Fabric.logic` has what each costs."""
    return {
        "lane": 1,
        "span_bits": lane.span_bits,
        "channel_bits": (lane.channels - 1).bit_length(),
        "cells": min(lane.cells, lane.columns),
        "taps": lane.taps_per_cycle,
        "accumulators": min(lane.accumulators, lane.columns + 1),
        "interpolators": min(lane.interpolators, lane.basis_vectors),
        "vectors": len(lane.extras),
        "phases": lane.has_phases,
        **{name: getattr(lane, name) for name in ("smoothing", "full_range", "lineariser", "thorough", "flight")},
        "close_pairs": lane.has_echo,
        "unfolded": lane.lineariser and lineariser_cycles(lane) == 1,
    }


def _blocks(ram: Ram, fabric: Fabric) -> int:
    """Count the block RAMs that a memory takes, in the shape that suits it best."""
    shapes = fabric.shapes if ram.read_back else (*fabric.shapes, fabric.wide_shape)
    # Parts of a deep memory share a block, in whole bytes. A byte is half of the widest full port.
    byte = fabric.shapes[-1][0] // 2
    padded = (ceil(ram.width / min(width, byte)) * min(width, byte) for width, _ in shapes)
    return ram.readers * min(
        ceil(ceil(ram.depth / depth) * bits / width) for bits, (width, depth) in zip(padded, shapes, strict=True)
    )


def _avoids_blocks(ram: Ram, is_cheaper: bool) -> bool:
    return ram.style == "distributed" if ram.style else is_cheaper


def in_memories(lane: Parameters, fabric: Fabric, block: Callable[[Parameters], Block] = processor_of) -> Counter[str]:
    """Count what the memories of a lane, or of one `block`, take as LUT RAM or block RAM, as Yosys would choose."""
    used: Counter[str] = Counter()
    for ram in memories(lane, block):
        depth = ceil(ram.depth / fabric.least_depth) * fabric.least_depth
        luts = ceil(ram.readers * ram.width * depth / fabric.bits_per_lut[ram.read_back])
        ports, blocks = ram.readers + ram.read_back, _blocks(ram, fabric)
        outputs = ram.width * ports
        if fabric.small_shape:
            across, banks = ceil(ram.width / fabric.small_shape[0]), ceil(ram.depth / fabric.small_shape[1])
            small = ceil(ports / fabric.small_readers) * across * banks
            if _avoids_blocks(ram, small < fabric.small_per_block * blocks):
                used["small_rams"] += small
                used["luts"] += outputs * (banks - 1)
            else:
                used["block_rams"] += blocks
        # Each address comes from a register, so Yosys can give even a memory that is read at once a block RAM.
        elif _avoids_blocks(ram, luts < fabric.block_cost * blocks):
            used["luts"] += luts + outputs * ((ram.depth - 1) // fabric.bank_depth) // fabric.choices_per_lut
            used["flip_flops"] += outputs * (not ram.at_once)
        else:
            used["block_rams"] += blocks
        if ram.banked:
            # Each port's word goes into a register of its own, and is then ORed with the other banks'.
            used["flip_flops"] += outputs
            used["luts"] += outputs // (fabric.lut_inputs - 1)
    return used


def estimate(parameters: Parameters, fabric: Fabric) -> dict[str, int]:
    """Estimate the resources of all lanes together, under the names that a build's report uses."""
    used, amounts = in_memories(parameters.lane, fabric), features(parameters.lane)
    growth, logic = fabric.hardening if parameters.harden else {}, np.array([fabric.logic[name] for name in amounts])
    # The table of the bins' weights is logic, until it is so long that Yosys gives it a block RAM.
    weights = grid.WEIGHT_FRACTION + 1 << parameters.coarsest >> fabric.lut_inputs
    used["block_rams"] += weights >= fabric.block_cost
    for name, cost in zip(LOGIC, [*amounts.values()] @ logic, strict=True):
        used[name] += round(growth.get(name, 1) * float(cost))
    names = (*LOGIC, "block_rams", *["small_rams"] * bool(fabric.small_shape))
    return {name: parameters.lanes * used[name] for name in names}
