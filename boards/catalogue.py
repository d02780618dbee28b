"""The boards and devices that `build` and `size` know.

To add one, add an entry to `BOARDS`; `Board` says what each field is. A new family of FPGA also needs an entry in
`families.py`, and a board of that family needs a PLL in `gateware/clocks.py`.

Listing the boards does not load Amaranth, so it is imported only inside the functions that build.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING

from ..model.spec.errors import MultipulseError
from .families import ECP5, NEXUS, NG_ULTRA, POLARFIRE, SERIES_7, ULTRASCALE, Family
from .gateware.clocks import Ecp5Pll, Pll, XilinxPll

if TYPE_CHECKING:
    from amaranth.build import Platform, Resource

_HARDENED_SHARE = 0.5
"""The share of a device's clock that a hardened core is expected to reach, from `bench/verification/hardening.py`."""


@dataclass(frozen=True)
class Part:
    """A device that nextpnr-nexus can route, to find out how fast a core runs on it."""

    name: str
    capacity: dict[str, int]


@dataclass(frozen=True)
class Header:
    """The FPGA's pins for `clock`, `frame`, `run`, and then `data` from bit 0 up, and their attribute for the level."""

    pins: str
    level: tuple[str, str]

    def resource(self) -> Resource:
        from amaranth.build import Attrs, Pins, Resource, Subsignal

        clock, frame, run, *data = self.pins.split()
        signals = {"clock": clock, "frame": frame, "run": run, "data": " ".join(data)}
        parts = (Subsignal(name, Pins(pins, dir="o" if name == "run" else "i")) for name, pins in signals.items())
        return Resource("adc_port", 0, *parts, Attrs(**dict([self.level])))


@dataclass(frozen=True)
class Board:
    """A board, or a bare device: one with no `platform` and no `pll`, for which the processor alone is synthesised."""

    description: str
    """The maker and the FPGA, as the list of boards shows them."""
    family: Family
    """The FPGA's family, from `families.py`."""
    capacity: dict[str, int] = field(default_factory=dict)
    """How much the FPGA has of each resource, with block RAMs of 18 kbit. Empty if the entry is a whole family."""
    reached: float = 0
    """A clock, in hertz, that the default core has met here in `bench/hardware/resources.py`. 0 if there is none."""
    part: Part | None = None
    """For a whole family, the device on which a core is routed if it fits."""
    platform: Callable[[], Platform] | None = None
    """Makes the Amaranth platform that knows the pins. It needs a default clock, a `uart`, three `led`s and `reset`."""
    pll: Pll | None = None
    """The PLL that makes the core's clock, given the frequency of the platform's default clock in hertz."""
    reset: str = "rst"
    """The name of the platform's resource that is the reset button."""
    adc_port: Header | None = None
    """The pins of the parallel ADC port."""
    converter: bool = False
    """Whether the platform's resource `adc` is a MAX11125 on SPI."""
    nextpnr: tuple[str, ...] = ()
    """The options that select the device in nextpnr-ecp5. Empty where no bitstream is made."""
    clock: float = 50e6
    """The fastest clock, in hertz, that `size` expects the core to reach on this device."""

    def clock_of(self, harden: int) -> float:
        """The same for a core that may be hardened, which adds voters to every path and has fewer stages."""
        return self.clock * (_HARDENED_SHARE if harden else 1)

    @property
    def product(self) -> str:
        """What `build` makes for it."""
        return "bitstream" if self.nextpnr else "Vivado project" if self.platform else "synthesis report"


def _platform(module: str, name: str) -> Callable[[], Platform]:
    """Refer to a platform class in a module of the package amaranth-boards, without importing it yet."""
    return lambda: getattr(import_module(f"amaranth_boards.{module}"), name)()


def _kcu105() -> Platform:
    """Add the serial port and reset button that amaranth-boards lacks. Their pins are as in LiteX-Boards."""
    from amaranth.build import Attrs, Pins, Resource, Subsignal

    platform, level = _platform("kcu105", "KCU105Platform")(), Attrs(IOSTANDARD="LVCMOS18")
    serial = Resource("uart", 0, Subsignal("rx", Pins("G25", dir="i")), Subsignal("tx", Pins("K26", dir="o")), level)
    platform.add_resources([serial, Resource("rst", 0, Pins("AN8", dir="i"), level)])
    return platform


_ECP5_85 = {"luts": 83_640, "flip_flops": 83_640, "multipliers": 156, "block_rams": 208}

BOARDS = {
    "ulx3s-85f": Board(
        "Radiona ULX3S, Lattice ECP5-85",
        ECP5,
        capacity=_ECP5_85,
        reached=80e6,
        platform=_platform("ulx3s", "ULX3S_85F_Platform"),
        pll=Ecp5Pll(25e6),
        reset="button",
        adc_port=Header("A4 A5 A2 B11 C11 A10 A11 A9 B10 B9 C10 A7 A8 C8 B8 C6 C7 A6 B6", ("IO_TYPE", "LVCMOS33")),
        converter=True,
        nextpnr=("--85k", "--package", "CABGA381", "--speed", "6"),
        clock=80e6,
    ),
    "ecp5-5g-evn": Board(
        "Lattice ECP5-5G evaluation board",
        ECP5,
        capacity=_ECP5_85,
        platform=_platform("ecp5_5g_evn", "ECP55GEVNPlatform"),
        pll=Ecp5Pll(12e6),
        adc_port=Header("K5 M5 L3 F1 H2 G1 J4 J5 J3 K3 L4 L5 M4 N5 N4 P5 N3 M3 K2", ("IO_TYPE", "LVCMOS33")),
        nextpnr=("--um5g-85k", "--package", "CABGA381", "--speed", "8"),
        reached=80e6,
        clock=80e6,
    ),
    "arty-a7-100": Board(
        "Digilent Arty A7, Artix-7 100T",
        SERIES_7,
        capacity={"luts": 63_400, "flip_flops": 126_800, "multipliers": 240, "block_rams": 270},
        platform=_platform("arty_a7", "ArtyA7_100Platform"),
        pll=XilinxPll(100e6, "MMCME2_BASE"),
        adc_port=Header(
            "U12 V12 V10 G13 B11 A11 D12 D13 B18 A18 K16 E15 E16 D15 C15 J17 J18 K15 J15", ("IOSTANDARD", "LVCMOS33")
        ),
    ),
    "kcu105": Board(
        "AMD KCU105, Kintex UltraScale KU040",
        ULTRASCALE,
        capacity={"luts": 242_400, "flip_flops": 484_800, "multipliers": 1920, "block_rams": 1200},
        platform=_kcu105,
        pll=XilinxPll(125e6, "MMCME3_BASE"),
        adc_port=Header(
            "AA32 AB30 AA29 W23 W25 AA22 W28 U26 V27 V29 V22 U24 V26 T22 V21 AC22 AA20 U21 AB25",
            ("IOSTANDARD", "LVCMOS18"),
        ),
        clock=125e6,
    ),
    "xqrku060": Board(
        "Radiation-tolerant Kintex UltraScale",
        ULTRASCALE,
        capacity={"luts": 331_680, "flip_flops": 663_360, "multipliers": 2760, "block_rams": 2160},
        clock=150e6,
    ),
    "polarfire": Board("Microchip PolarFire and RT PolarFire", POLARFIRE),
    "ng-ultra": Board("NanoXplore NG-ULTRA", NG_ULTRA),
    "certus-nx": Board(
        "Lattice Certus-NX and its radiation-tolerant versions",
        NEXUS,
        # It has 84 block RAMs, and two large RAMs that each hold as much as 32 of those.
        part=Part("LFD2NX-40-7BG256C", {"luts": 32_256, "flip_flops": 32_256, "multipliers": 56, "block_rams": 148}),
    ),
}


def find_board(name: str) -> Board:
    if name not in BOARDS:
        raise MultipulseError(f"there is no board {name!r}; choose one of {', '.join(BOARDS)}")
    return BOARDS[name]
