"""The top of a board: pins, PLL and reset around the bridge."""

from amaranth.build import Platform
from amaranth.hdl import ClockDomain, Elaboratable, Module, Signal
from amaranth.lib import cdc, io

from ..model.spec.parameters import Parameters
from .bridge import Bridge
from .clocks import Pll


class Top(Elaboratable):
    """Holds the bridge in reset until the PLL locks, and while the button that `reset` names is down."""

    def __init__(self, parameters: Parameters, pll: Pll, frequency: float, divisor: int, reset: str) -> None:
        self._pll, self._frequency, self._reset = pll, frequency, reset
        self._bridge = Bridge(parameters, divisor)

    def elaborate(self, platform: Platform) -> Module:
        m, locked = Module(), Signal()
        m.domains.sync = domain = ClockDomain()
        m.submodules.bridge = bridge = self._bridge

        def pin(name: str, direction: str, port: io.PortLike) -> io.Buffer:
            m.submodules[name] = buffer = io.Buffer(direction, port)
            return buffer

        reference = pin("reference", "i", platform.request(platform.default_clk, dir="-")).i
        self._pll.add(m, self._frequency, reference, domain.clk, locked)
        pressed = pin("button", "i", platform.request(self._reset, dir="-")).i
        m.submodules.reset = cdc.ResetSynchronizer(~locked | pressed, stages=20)
        serial = platform.request("uart", dir="-")
        m.d.comb += [bridge.rx.eq(pin("rx", "i", serial.rx).i), pin("tx", "o", serial.tx).o.eq(bridge.tx)]
        for index, led in enumerate(bridge.leds):
            m.d.comb += pin(f"led_{index}", "o", platform.request("led", index, dir="-")).o.eq(led)
        return m
