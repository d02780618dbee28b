"""A board's built-in pulse source, for its self-test. `model.spec.link.source_samples` predicts its samples."""

from amaranth.build import Platform
from amaranth.hdl import Cat, Module, Mux, Signal
from amaranth.lib import stream
from amaranth.lib.wiring import In

from ...hdl.lib.arithmetic import wire
from ...hdl.lib.block import Block, source
from ...hdl.lib.payloads import Payloads
from ...model.spec.link import SOURCE_SEED
from ...model.spec.parameters import Parameters


class PulseSource(Block):
    """After `start`, sends `frames` samples to every channel in turn, one every `interval` cycles, as an ADC would.

    One more frame follows, with breaks, to close the last windows. A pulse is the difference of a `slow` and a `fast`
    exponential decay, and a 32-bit xorshift generator gives the arrivals and the noise.
    """

    start: Signal
    frames: Signal
    interval: Signal
    o: stream.Interface

    def __init__(self, parameters: Parameters) -> None:
        ports = {"start": In(1), "frames": In(32), "interval": In(24)}
        super().__init__(parameters, ports | {"o": source(Payloads(parameters).reading, always_ready=True)})

    def elaborate(self, platform: Platform | None) -> Module:
        m, out = Module(), self.o.payload
        random = Signal(32)
        slow = Signal(25)
        fast = Signal(25)
        running = Signal()
        frames = Signal(32)
        interval = Signal(24)
        waited = Signal(24)
        channel = Signal.like(out.channel, name="channel")
        first = wire(m, (random ^ random << 13)[:32], "first")
        second = wire(m, first ^ first >> 17, "second")
        kick = wire(m, Mux(random[:9] == 0, Cat(random[9], 1) << 19, 0), "kick")
        noise = random[12:16] + random[18:22] + random[24:28]

        frame_ends = Signal(name="frame_ends")
        # An adder's own LUTs can choose its operands, but not its result.
        with m.If(self.start | frame_ends):
            m.d.sync += frames.eq(Mux(self.start, self.frames, frames) - ~self.start)
        m.d.sync += [self.o.valid.eq(0), waited.eq(waited + 1)]
        with m.If(self.start):
            m.d.sync += [random.eq(SOURCE_SEED), slow.eq(0), fast.eq(0), channel.eq(0), waited.eq(1)]
            m.d.sync += [running.eq(1), interval.eq(self.interval)]
        with m.Elif(running & (waited >= interval)):
            m.d.sync += [
                self.o.valid.eq(1),
                out.channel.eq(channel),
                out.sample.eq((slow - fast)[8:] + (noise + channel + 4000)),
                out["break"].eq(frames == 0),
                channel.eq(channel + 1),
                waited.eq(1),
            ]
            with m.If(channel == self.parameters.channels - 1):
                m.d.comb += frame_ends.eq(1)
                m.d.sync += [
                    channel.eq(0),
                    running.eq(frames != 0),
                    slow.eq(slow - slow[6:] + kick),
                    fast.eq(fast - fast[2:] + kick),
                    random.eq(second ^ second << 5),
                ]
        return m
