"""A board's inputs for real signals: a parallel ADC port, an SPI converter, and a recorder of raw samples."""

from amaranth.hdl import Cat, Const, Module, Mux, Signal
from amaranth.lib import cdc, stream
from amaranth.lib.wiring import In, Out

from ...hdl.lib.arithmetic import data_reg, delayed, wire
from ...hdl.lib.block import Block, sink, source
from ...hdl.lib.memory import ram
from ...hdl.lib.payloads import Payloads
from ...model.spec import link
from ...model.spec.parameters import Parameters

_RESET_WORD = 0x0040
"""The MAX11125's mode control register with its field RESET at 2, which resets every register."""


class ParallelPort(Block):
    """While `running`, takes `data` at each rising edge of `clock`. Channels come in turn, and `frame` marks channel 0.

    The pins are sampled with the core's clock, so `clock` has to stay high, and low, for over one cycle of that. The
    other pins should change at its falling edge. Samples before the first mark, or beyond the channels, are ignored.
    """

    running: Signal
    clock: Signal
    frame: Signal
    data: Signal
    o: stream.Interface

    def __init__(self, parameters: Parameters) -> None:
        ports = {"running": In(1), "clock": In(1), "frame": In(1), "data": In(16)}
        super().__init__(parameters, ports | {"o": source(Payloads(parameters).reading, always_ready=True)})

    def elaborate(self, platform: object) -> Module:
        m, out, channels = Module(), self.o.payload, self.parameters.channels
        pins = Signal(18)
        following = Signal(range(channels + 1), init=channels)
        m.submodules.synchroniser = cdc.FFSynchronizer(Cat(self.clock, self.frame, self.data), pins)
        channel = wire(m, Mux(pins[1], 0, following), "channel")
        m.d.sync += [self.o.valid.eq(0), out.channel.eq(channel), out.sample.eq(pins[2:])]
        with m.If(pins[0] & ~delayed(m, pins[0], "was_high") & (channel != channels)):
            m.d.sync += [self.o.valid.eq(1), following.eq(channel + 1)]
        with m.If(~self.running):
            m.d.sync += [self.o.valid.eq(0), following.eq(channels)]
        return m


class Converter(Block):
    """While `running`, has a MAX11125 convert its inputs 0 to `last` in turn, one every `interval` cycles.

    A frame is 16 bits in SPI mode 3, and `sclk` stays at each level for `half` cycles. Each frame asks for one input in
    the converter's manual mode, and brings back the input's number and the 12 bits that the frame before asked for.
    Each run starts with a frame that resets the converter's registers, which an earlier design may have changed.
    """

    running: Signal
    last: Signal
    interval: Signal
    selected: Signal
    sclk: Signal
    copi: Signal
    cipo: Signal
    o: stream.Interface

    def __init__(self, parameters: Parameters, half: int) -> None:
        self._half = half
        ports = {"running": In(1), "last": In(range(link.CONVERTER_INPUTS)), "interval": In(24), "cipo": In(1)}
        ports |= {"selected": Out(1), "sclk": Out(1, init=1), "copi": Out(1)}
        super().__init__(parameters, ports | {"o": source(Payloads(parameters).reading, always_ready=True)})

    def elaborate(self, platform: object) -> Module:
        m, out = Module(), self.o.payload
        wait = Signal(24)
        phase = Signal(range(self._half))
        edges = Signal(range(33))
        asked = Signal.like(self.last, name="asked")
        was_reset = Signal()
        primed = Signal()  # The last frame asked for a conversion.
        word, answer = data_reg(16, "word"), delayed(m, self.cipo, "answer")
        # From the top: the mode control register, manual mode, the input, no reset, full power, and send the number.
        request = Cat(Const(0b0000110, 7), asked, Const(0, 1), Const(0b00001, 5))
        m.d.comb += [out.channel.eq(word[12:]), out.sample.eq(word[:12])]
        m.d.sync += [self.o.valid.eq(0), wait.eq(Mux(wait == 0, self.interval, wait) - 1), phase.eq(phase + 1)]
        with m.If(~self.selected):
            m.d.sync += [phase.eq(0), edges.eq(0)]
            with m.If(~self.running):
                m.d.sync += [wait.eq(0), asked.eq(0), primed.eq(0), was_reset.eq(0)]
            with m.Elif((wait == 0) & ~was_reset):
                m.d.sync += [self.selected.eq(1), word.eq(_RESET_WORD)]
            with m.Elif(wait == 0):
                m.d.sync += [self.selected.eq(1), word.eq(request), asked.eq(Mux(asked == self.last, 0, asked + 1))]
        with m.Elif(phase == self._half - 1):
            m.d.sync += [phase.eq(0), edges.eq(edges + 1), self.sclk.eq(~self.sclk)]
            # A bit is taken as late as can be: just before the falling edge that brings the next.
            with m.If(self.sclk):
                m.d.sync += [self.copi.eq(word[-1]), word.eq(Cat(answer, word))]
            with m.If(edges == 32):
                m.d.sync += [self.sclk.eq(1), self.selected.eq(0), self.o.valid.eq(primed & self.running)]
                m.d.sync += [was_reset.eq(1), primed.eq(was_reset)]
        return m


class Recorder(Block):
    """After `start`, keeps the next `RECORD_SAMPLES` samples of `channel` on `i`, and counts them in `filled`.

    `pair` follows `address` by two cycles. It holds two samples, with the earlier one in its upper half.
    """

    i: stream.Interface
    start: Signal
    channel: Signal
    filled: Signal
    address: Signal
    pair: Signal

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        ports = {"i": sink(payloads.reading, always_ready=True), "start": In(1), "channel": In(payloads.channel)}
        ports |= {"filled": Out(range(link.RECORD_SAMPLES + 1)), "address": In(range(link.RECORD_SAMPLES // 2))}
        super().__init__(parameters, ports | {"pair": Out(32)})

    def elaborate(self, platform: object) -> Module:
        m, sample = Module(), self.i.payload.sample
        write, read = ram(m, "pairs", 32, link.RECORD_SAMPLES // 2)
        chosen = Signal.like(self.channel, name="chosen")
        earlier = data_reg(16, "earlier")
        m.d.comb += [write.addr.eq(self.filled[1:]), write.data.eq(Cat(sample, earlier)), read.addr.eq(self.address)]
        m.d.sync += self.pair.eq(read.data)
        with m.If(self.start):
            m.d.sync += [chosen.eq(self.channel), self.filled.eq(0)]
        with m.Elif(self.i.valid & (self.i.payload.channel == chosen) & ~self.filled[-1]):
            m.d.comb += write.en.eq(1)
            m.d.sync += [earlier.eq(sample), self.filled.eq(self.filled + 1)]
        return m
