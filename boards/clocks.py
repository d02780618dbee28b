"""Each family's PLL. The catalogue of boards imports this file, so Amaranth is loaded only when a PLL is built."""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from amaranth.hdl import Module, Value


class Pll(Protocol):
    """Makes the core's clock from a board's oscillator. Frequencies are in hertz."""

    def frequency(self, at_least: float) -> float:
        """Return the lowest frequency that the PLL can make from `at_least` up."""
        ...

    def add(self, m: Module, frequency: float, reference: Value, clock: Value, locked: Value) -> None:
        """Add the PLL to `m`. It drives `clock` at `frequency` from `reference`, and raises `locked` once stable."""
        ...


@dataclass(frozen=True)
class Ecp5Pll:
    """Makes whole multiples of the `reference` frequency, with the oscillator near 600 MHz, the middle of its range.

    The divider relations and the loop filter's settings are those of Project Trellis's ecppll.
    """

    reference: float

    def frequency(self, at_least: float) -> float:
        return ceil(at_least / self.reference - 1e-9) * self.reference

    def add(self, m: Module, frequency: float, reference: Value, clock: Value, locked: Value) -> None:
        from amaranth.hdl import Instance

        divider = round(600e6 / frequency)
        m.submodules.pll = Instance(
            "EHXPLLL",
            a_FREQUENCY_PIN_CLKI=f"{self.reference / 1e6:g}",
            a_FREQUENCY_PIN_CLKOP=f"{frequency / 1e6:g}",
            a_ICP_CURRENT="12",
            a_LPF_RESISTOR="8",
            a_MFG_ENABLE_FILTEROPAMP="1",
            a_MFG_GMCREF_SEL="2",
            p_CLKI_DIV=1,
            p_CLKFB_DIV=round(frequency / self.reference),
            p_CLKOP_DIV=divider,
            p_CLKOP_CPHASE=divider // 2,
            p_CLKOP_ENABLE="ENABLED",
            p_FEEDBK_PATH="CLKOP",
            i_CLKI=reference,
            i_CLKFB=clock,
            i_RST=0,
            i_STDBY=0,
            o_CLKOP=clock,
            o_LOCK=locked,
        )


@dataclass(frozen=True)
class XilinxPll:
    """Divides an oscillator at 1 GHz, which is in range for every speed grade, by a whole number."""

    reference: float
    primitive: str
    """The name of the family's MMCM primitive."""

    def frequency(self, at_least: float) -> float:
        return 1e9 / max(int(1e9 / at_least + 1e-9), 1)

    def add(self, m: Module, frequency: float, reference: Value, clock: Value, locked: Value) -> None:
        from amaranth.hdl import Instance, Signal

        feedback, unbuffered = Signal(), Signal()
        m.submodules.pll = Instance(
            self.primitive,
            p_CLKIN1_PERIOD=1e9 / self.reference,
            p_CLKFBOUT_MULT_F=1e9 / self.reference,
            p_CLKOUT0_DIVIDE_F=float(round(1e9 / frequency)),
            i_CLKIN1=reference,
            i_CLKFBIN=feedback,
            i_RST=0,
            i_PWRDWN=0,
            o_CLKFBOUT=feedback,
            o_CLKOUT0=unbuffered,
            o_LOCKED=locked,
        )
        m.submodules.clock_buffer = Instance("BUFG", i_I=unbuffered, o_O=clock)
