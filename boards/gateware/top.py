"""The top of a board: pins, PLL and reset around the bridge."""

from amaranth.build import Platform
from amaranth.hdl import ClockDomain, Elaboratable, Instance, Module, Signal
from amaranth.lib import cdc, io

from .clocks import Pll

BRIDGE = "multipulse_bridge"


class Top(Elaboratable):
    """Holds the Verilog module `BRIDGE` in reset until the PLL locks, and while the button that `reset` names is down.

    The platform's resource `adc_port` is the parallel port. With `converter`, its `adc` is the SPI converter.
    """

    def __init__(self, pll: Pll, frequency: float, reset: str, converter: bool) -> None:
        self._pll, self._frequency, self._reset, self._converter = pll, frequency, reset, converter

    def elaborate(self, platform: Platform) -> Module:
        m = Module()
        locked = Signal()
        leds = Signal(3)
        m.domains.sync = domain = ClockDomain()

        def pin(name: str, direction: str, port: io.PortLike) -> Signal:
            m.submodules[name] = buffer = io.Buffer(direction, port)
            return getattr(buffer, direction)

        reference = pin("reference", "i", platform.request(platform.default_clk, dir="-"))
        self._pll.add(m, self._frequency, reference, domain.clk, locked)
        pressed = pin("button", "i", platform.request(self._reset, dir="-"))
        m.submodules.reset = cdc.ResetSynchronizer(~locked | pressed, stages=20)
        serial, adc = platform.request("uart", dir="-"), platform.request("adc_port", dir="-")
        ports = {"i_rx": serial.rx, "o_tx": serial.tx, "o_adc_run": adc.run}
        ports |= {f"i_adc_{name}": getattr(adc, name) for name in ("clock", "frame", "data")}
        if self._converter:
            spi = platform.request("adc", dir="-")
            ports |= {"o_spi_selected": spi.cs, "o_spi_sclk": spi.clk, "o_spi_copi": spi.copi, "i_spi_cipo": spi.cipo}
        joined = {"i_spi_cipo": 0} | {name: pin(name[2:], name[0], port) for name, port in ports.items()}
        m.submodules.bridge = Instance(BRIDGE, i_clk=domain.clk, i_rst=domain.rst, o_leds=leds, **joined)
        for index, led in enumerate(leds):
            m.d.comb += pin(f"led_{index}", "o", platform.request("led", index, dir="-")).eq(led)
        return m
