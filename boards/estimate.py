"""What a core takes of a device, without synthesis. `bench/array` fits the logic's figures, and checks the whole."""

from collections import Counter
from dataclasses import dataclass
from math import ceil

import numpy as np

from ..hdl.export.memories import Ram, memories
from ..hdl.frontend.whitener import taps_per_cycle
from ..model.spec import grid
from ..model.spec.parameters import Parameters
from ..model.spec.stream import Floats

BLOCK_BITS = 18 * 1024
_SHAPES = ((1, 16384), (2, 8192), (4, 4096), (9, 2048), (18, 1024))
"""The widths and depths of a block RAM with two full ports. With one to write and one to read it is also 36 × 512."""
_VECTOR = {"luts": 640, "flip_flops": 440, "multipliers": 8}
_ECHO = {"luts": 220, "flip_flops": 470, "multipliers": 2}
"""What a further vector and the echo add to the logic, on the ECP5 of `bench/shapes`. Others are taken to be alike."""


@dataclass(frozen=True)
class Fabric:
    """How Yosys maps onto a family, and what can then be routed."""

    bits_per_lut: tuple[float, float]
    """Of LUT RAM with one read port, and with a second at the write address."""
    least_depth: int
    bank_depth: int
    """Deeper LUT RAM is several banks, and a multiplexer for each port."""
    choices_per_lut: int
    """Two-way choices of such a multiplexer."""
    block_cost: float
    """The LUTs of LUT RAM for which Yosys would rather take a block RAM."""
    shares_port: bool
    """Whether a block RAM's write port can also read back as the design asks. If not, there is a second copy."""
    logic: dict[str, tuple[float, ...]]
    """For each resource, what a unit of each of `features` takes, apart from memory."""
    hardening: dict[str, float]
    """The factor by which it grows that logic, in the one core of `bench/faults`."""
    most_columns: int | None = None
    """Of a fit. Cores with more barely met timing, or could not be routed."""


ECP5 = Fabric(
    (64 / 6, 32 / 6),
    16,
    16,
    1,
    130,
    False,
    {
        "luts": (10400.0, 410.0, 0.0, 748.0, 1430.0, 134.0, 213.0),
        "flip_flops": (8740.0, 165.0, 0.0, 608.0, 1250.0, 56.4, 199.0),
        "multipliers": (37.0, 0.95, 4.51, 0.105, 7.4, 0.104, 0.0),
    },
    {"luts": 3.48, "flip_flops": 3.16},
    17,
)
ULTRASCALE = Fabric(
    (56, 32),
    32,
    64,
    3,
    64,
    True,
    {
        "luts": (8490.0, 344.0, 904.0, 24.3, 109.0, 0.0, 280.0),
        "flip_flops": (7350.0, 164.0, 637.0, 0.0, 199.0, 0.0, 196.0),
        "multipliers": (35.5, 0.836, 5.96, 0.231, 5.89, 0.0698, 0.0),
    },
    {"luts": 3.79, "flip_flops": 4.12},
)


def features(lane: Parameters) -> Floats:
    p = lane
    time_bits = p.span_bits + grid.doublings(p.template_length - 1, p.table_steps)
    channel_bits = (p.channels - 1).bit_length()
    return np.array([1, p.columns, min(p.cells, p.columns), p.order, taps_per_cycle(p), time_bits, channel_bits])


def _blocks(ram: Ram, fabric: Fabric) -> int:
    shared = ram.read_back and (fabric.shares_port or ram.unchecked)
    shapes = _SHAPES if shared else (*_SHAPES, (36, 512))
    # Parts of a deep memory share a block, in whole bytes of 9 bits.
    padded = (ceil(ram.width / min(width, 9)) * min(width, 9) for width, _ in shapes)
    return (ram.readers + ram.read_back - shared) * min(
        ceil(ceil(ram.depth / depth) * bits / width) for bits, (width, depth) in zip(padded, shapes, strict=True)
    )


def in_memories(lane: Parameters, fabric: Fabric) -> Counter[str]:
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
    """For all lanes, under the names of a build's report."""
    used, amounts = in_memories(parameters.lane, fabric), features(parameters.lane)
    growth = fabric.hardening if parameters.harden else {}
    for name, costs in fabric.logic.items():
        options = len(parameters.extras) * _VECTOR[name] + parameters.close_pairs * _ECHO[name]
        used[name] += round(growth.get(name, 1) * (float(amounts @ costs) + options))
    return {name: parameters.lanes * used[name] for name in ("luts", "flip_flops", "multipliers", "block_rams")}
