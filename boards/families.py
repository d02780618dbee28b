"""The FPGA families: how Yosys synthesises for each, and what its logic and memories cost."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Fabric:
    """What `estimate.py` needs to know of a family to predict a core's resources without synthesis."""

    bits_per_lut: tuple[float, float]
    """The bits that a LUT holds as RAM: with one read port, and with a second read port at the write address."""
    least_depth: int
    """The depth of the smallest LUT RAM. A memory's depth is rounded up to a multiple of it."""
    bank_depth: int
    """LUT RAM that is deeper than this is built from several banks, with a multiplexer for each read port."""
    choices_per_lut: int
    """The two-way choices of such a multiplexer that fit in one LUT."""
    block_cost: float
    """Yosys takes a block RAM for a memory that would need this many LUTs or more as LUT RAM."""
    lut_inputs: int
    logic: dict[str, tuple[float, ...]]
    """The LUTs, flip-flops and multipliers that a unit of each of `estimate.features` takes, memory aside."""
    hardening: dict[str, float]
    """The factor by which TMR and SECDED multiply that logic. `bench/hardware/refit.py` can measure both."""
    shapes: tuple[tuple[int, int], ...] = ((1, 16384), (2, 8192), (4, 4096), (9, 2048), (18, 1024))
    """The widths and depths of a block RAM with two full ports."""
    wide_shape: tuple[int, int] = (36, 512)
    """Its widest shape with one port to write and one to read."""
    small_shape: tuple[int, int] | None = None
    """The width and depth of a small RAM, in a family that has those in place of LUT RAM."""
    small_readers: int = 1
    """The read ports that a small RAM has."""
    small_per_block: float = 3
    """A block RAM is then taken for a memory that would need this many small ones or more."""

    @property
    def block_bits(self) -> int:
        return max(width * depth for width, depth in self.shapes)


@dataclass(frozen=True)
class Family:
    """How Yosys synthesises for a family of FPGAs, and how to count the cells that it makes."""

    synthesis: str
    """The Yosys command. Empty if it has none for the family."""
    cells: dict[str, dict[str, float]]
    """For each resource, how much of it each type of cell takes. Types are given as shell patterns."""
    multiplier_map: str = ""
    """Verilog for a signed 24 × 18 `$__MULTIPLY`, where Yosys has no mapping of its own onto the DSP block."""
    fills_carries: bool = False
    """Whether to give the carry chains more of the work than Yosys would: comparisons, sums of three, and operands."""
    fabric: Fabric | None = None
    """None where resources cannot be estimated, and only synthesis can count them."""


_HARDENING = {"luts": 3.7, "flip_flops": 2.84}
"""Measured on an ECP5, and assumed for other devices. The benchmark `hardware.options.harden` gives a whole core's."""
_ECP5_FABRIC = Fabric(
    bits_per_lut=(64 / 6, 32 / 6),
    least_depth=16,
    bank_depth=16,
    choices_per_lut=1,
    block_cost=120,
    lut_inputs=4,
    logic={
        "lane": (4813, 11454, 21.0),
        "span_bits": (431, 326, 0.0),
        "channel_bits": (14, 228, 0.0),
        "cells": (427, 883, 4.0),
        "taps": (217, 768, 8.0),
        "accumulators": (81, 174, 1.0),
        "interpolators": (118, 657, 7.0),
        "vectors": (104, 220, 0.0),
        "phases": (231, 611, 0.0),
        "smoothing": (266, 338, 0.0),
        "full_range": (122, 168, -1.0),
        "close_pairs": (200, 2260, 2.0),
        "lineariser": (1500, 5400, 23.0),
        "unfolded": (4300, 10500, 61.0),
        "thorough": (1298, 2000, 1.0),
        "flight": (2550, 2530, 0.0),
    },
    hardening=_HARDENING,
)
_ULTRASCALE_FABRIC = Fabric(
    bits_per_lut=(56, 32),
    least_depth=32,
    bank_depth=64,
    choices_per_lut=3,
    block_cost=64,
    lut_inputs=6,
    logic={
        "lane": (3809, 11454, 14.7),
        "span_bits": (303, 326, 0.3),
        "channel_bits": (164, 228, 0.0),
        "cells": (472, 883, 5.0),
        "taps": (196, 768, 9.0),
        "accumulators": (68, 174, 1.0),
        "interpolators": (245, 657, 6.0),
        "vectors": (136, 220, 0.0),
        "phases": (385, 611, 0.0),
        "smoothing": (217, 338, 0.0),
        "full_range": (88, 168, 0.0),
        "close_pairs": (445, 2260, 2.0),
        "lineariser": (1500, 5400, 23.0),
        "unfolded": (4300, 10500, 61.0),
        "thorough": (1350, 2000, 1.0),
        "flight": (2550, 2530, 0.0),
    },
    hardening=_HARDENING | {"flip_flops": 2.4},  # Fitted to the hardened X-IFU's core.
)
# The flight families have four-input LUTs and multipliers of 18 bits or more, so their logic costs as the ECP5's.
_POLARFIRE_FABRIC = replace(
    _ECP5_FABRIC,
    shapes=((1, 16384), (2, 8192), (5, 4096), (10, 2048), (20, 1024)),
    wide_shape=(40, 512),
    small_shape=(12, 64),
)
_RTG4_FABRIC = replace(
    _ECP5_FABRIC,
    shapes=((12, 2048), (18, 1024)),
    small_shape=(18, 64),
    small_readers=2,
    small_per_block=2,  # It has no more small RAMs than block RAMs.
)
_NG_ULTRA_FABRIC = replace(
    _ECP5_FABRIC,
    shapes=((1, 49152), (2, 24576), (4, 12288), (6, 8192), (12, 4096), (24, 2048)),
    wide_shape=(24, 2048),
    small_shape=(18, 32),
    small_per_block=2.2,
)

_LATTICE_LUTS = {"LUT4": 1, "WIDEFN9": 2, "CCU2*": 2}
_XILINX_LUT_RAM = {"RAM[36]?X1D": 2, "RAM32M": 4, "RAM64M": 4, "RAM128X1D": 4}
_XILINX_LUT_RAM |= dict.fromkeys(("RAM32M16", "RAM64M8", "RAM256X1D", "RAM32X16DR8", "RAM64X8SW"), 8)
_XILINX_CELLS: dict[str, dict[str, float]] = {
    "luts": {"LUT?": 1, "INV": 1, "SRL*": 1, **_XILINX_LUT_RAM},
    "flip_flops": {"FD?E": 1},
    "multipliers": {"DSP48E?": 1},
    "block_rams": {"RAMB18E?": 1, "RAMB36E?": 2},
}

SERIES_7 = Family("synth_xilinx -family xc7 -flatten", _XILINX_CELLS, fabric=_ULTRASCALE_FABRIC)
ULTRASCALE = Family("synth_xilinx -family xcu -flatten", _XILINX_CELLS, fabric=_ULTRASCALE_FABRIC)
ECP5 = Family(
    "synth_ecp5 -nowidelut -cmp2softlogic",
    {
        "luts": {**_LATTICE_LUTS, "TRELLIS_DPR16X4": 6},
        "flip_flops": {"TRELLIS_FF": 1},
        "multipliers": {"MULT18X18D": 1},
        "block_rams": {"DP16KD": 1, "PDPW16KD": 1},
    },
    fills_carries=True,
    fabric=_ECP5_FABRIC,
)
NEXUS = Family(
    "synth_nexus",
    {
        "luts": {**_LATTICE_LUTS, "DPR16X4": 6},
        "flip_flops": {"FD1P3?X": 1},
        "multipliers": {"MULT*9X9": 0.5, "MULT*18X18": 1, "MULT*18X36": 2, "MULT*36X36": 4, "MULTADDSUB*WIDE": 2},
        "block_rams": {"*P16K": 1, "PDPSC16K": 1, "*512K": 32},
    },
)
POLARFIRE = Family(
    "synth_microchip -family polarfire",
    {
        "luts": {"CFG?": 1, "ARI1": 1},
        "flip_flops": {"SLE": 1},
        "multipliers": {"MACC_PA": 1},
        "block_rams": {"RAM1K20": 1},
        "small_rams": {"RAM64x12": 1},
    },
    fabric=_POLARFIRE_FABRIC,
)
RTG4 = Family("", {resource: {} for resource in POLARFIRE.cells}, fabric=_RTG4_FABRIC)
NG_ULTRA = Family(
    "synth_nanoxplore -family ultra",
    {
        "luts": {"NX_LUT": 1, "NX_CY": 4},
        "flip_flops": {"NX_DFF": 1},
        "multipliers": {"NX_DSP*": 1},
        "block_rams": {"NX_RAM*": 1},
        "small_rams": {"NX_RFB*": 1, "NX_XRFB*": 1},
    },
    # Yosys neither documents nor models this block's configuration bits, so they stay unset: this is for counting.
    multiplier_map="""
        module \\$__MULTIPLY (input [23:0] A, input [17:0] B, output [41:0] Y);
          parameter A_SIGNED = 1, B_SIGNED = 1, A_WIDTH = 24, B_WIDTH = 18, Y_WIDTH = 42;
          wire [55:0] z;
          NX_DSP_U_WRAP _TECHMAP_REPLACE_ (.A(A), .B(B), .Z(z));
          assign Y = z[41:0];
        endmodule
    """,
    fabric=_NG_ULTRA_FABRIC,
)

FAMILIES = {
    "ecp5": ECP5,
    "nexus": NEXUS,
    "series-7": SERIES_7,
    "ultrascale": ULTRASCALE,
    "polarfire": POLARFIRE,
    "rtg4": RTG4,
    "ng-ultra": NG_ULTRA,
}
"""Each family by its name in a board's file."""
