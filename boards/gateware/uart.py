"""A UART with 8 data bits, no parity and 1 stop bit."""

from amaranth.build import Platform
from amaranth.hdl import Cat, Module, Signal
from amaranth.lib import cdc, stream
from amaranth.lib.wiring import In, Out

from ...hdl.lib.block import Block, sink, source
from ...model.spec.parameters import Parameters


class Uart(Block):
    """Turns the pin `rx` into the byte stream `received`, and the byte stream `send` into the pin `tx`.

    A bit lasts `divisor` clock cycles. `received` has no back-pressure. A byte with a framing error is passed on, for
    the link's CRC to find.
    """

    rx: Signal
    tx: Signal
    received: stream.Interface
    send: stream.Interface

    def __init__(self, parameters: Parameters, divisor: int) -> None:
        if divisor < 3:
            raise ValueError(f"a bit must last at least 3 cycles, not {divisor}")
        self._divisor = divisor
        ports = {"rx": In(1, init=1), "tx": Out(1), "received": source(8, always_ready=True), "send": sink(8)}
        super().__init__(parameters, ports)

    def elaborate(self, platform: Platform | None) -> Module:
        m = Module()
        line = Signal(init=1)
        m.submodules.synchroniser = cdc.FFSynchronizer(self.rx, line, init=1)

        # Each bit is sampled near its middle. The start bit shifts out of `byte` as the last data bit comes in.
        rx_wait = Signal(range(self._divisor))
        rx_bits = Signal(range(11))
        byte = self.received.payload
        with m.If(rx_bits == 0):
            with m.If(~line):
                m.d.sync += [rx_bits.eq(10), rx_wait.eq(self._divisor // 2 - 1)]
        with m.Elif(rx_wait != 0):
            m.d.sync += rx_wait.eq(rx_wait - 1)
        with m.Elif((rx_bits == 10) & line):
            m.d.sync += rx_bits.eq(0)  # A glitch, not a start bit.
        with m.Else():
            m.d.sync += [rx_bits.eq(rx_bits - 1), rx_wait.eq(self._divisor - 1), byte.eq(Cat(byte[1:], line))]
            m.d.comb += self.received.valid.eq(rx_bits == 1)

        tx_wait = Signal(range(self._divisor))
        tx_bits = Signal(range(11))
        frame = Signal(9, init=1)
        m.d.comb += [self.tx.eq(frame[0]), self.send.ready.eq(tx_bits == 0)]
        with m.If(tx_bits == 0):
            with m.If(self.send.valid):
                m.d.sync += [frame.eq(Cat(0, self.send.payload)), tx_bits.eq(10), tx_wait.eq(self._divisor - 1)]
        with m.Elif(tx_wait != 0):
            m.d.sync += tx_wait.eq(tx_wait - 1)
        with m.Else():
            m.d.sync += [frame.eq(Cat(frame[1:], 1)), tx_bits.eq(tx_bits - 1), tx_wait.eq(self._divisor - 1)]
        return m
