"""The input for an ADC, which has its own clock and cannot be stalled."""

from amaranth.hdl import ClockDomain, Module, Mux, ResetSignal, Signal, Value
from amaranth.lib import cdc, fifo, stream
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In

from ...model.spec.parameters import Parameters
from ..lib.arithmetic import count_up, data_reg, wire
from ..lib.block import Block, sink, source
from ..lib.memory import set_flag
from ..lib.payloads import Payloads


def intake_depth(parameters: Parameters) -> int:
    """The depth of the ADC's FIFO: two whole frames that come back to back, and at least one block RAM's worth."""
    return max(512, 2 << (parameters.channels - 1).bit_length())


class Intake(Block):
    """Takes a sample from `i` on any edge of `clock`, and passes it through an asynchronous FIFO to `o`.

    With the FIFO full it drops the sample. That channel's next sample to get through carries a break and the number
    dropped, so the loss is counted and later events keep their true times.

    Samples are discarded unless they are `wanted`. They then go on from the place in a frame at which they stopped, or
    from its start, so that every channel's count of samples stays the same.
    """

    clock: Signal
    wanted: Signal
    i: stream.Interface
    o: stream.Interface

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        ports = {"clock": In(1), "i": sink(payloads.reading, always_ready=True), "o": source(payloads.sample)}
        super().__init__(parameters, ports | {"wanted": In(1)})

    def elaborate(self, platform: object) -> Module:
        m, p = Module(), self.parameters
        m.domains.adc = domain = ClockDomain(local=True)
        m.d.comb += domain.clk.eq(self.clock)
        m.submodules.reset = cdc.ResetSynchronizer(ResetSignal(), domain="adc")
        layout = self.o.payload.shape()
        m.submodules.fifo = crossing = fifo.AsyncFIFO(
            width=layout.size, depth=intake_depth(p), w_domain="adc", r_domain="sync"
        )
        m.submodules.dropped = dropped = Memory(shape=p.skip_bits, depth=max(p.channels, 2), init=[])
        write_port, read_port = dropped.write_port(domain="adc"), dropped.read_port(domain="comb")

        # `owing` has a bit for each channel, set while it has dropped samples that no break has yet reported.
        owing = Signal(p.channels)
        reading = Signal.like(self.i.payload, name="reading")
        arrived = Signal()
        sample = Signal(layout, name="sample")
        valid = Signal()
        m.d.adc += [reading.eq(self.i.payload), arrived.eq(self.i.valid & (self.i.payload.channel < p.channels))]
        # A sample that follows one of its own channel at once takes the count from that, as it is not yet stored.
        follows = wire(m, valid & (reading.channel == sample.channel), "follows")
        owes = wire(m, Mux(follows, ~crossing.w_rdy, owing.bit_select(reading.channel, 1)), "owes")
        m.d.adc += [
            *(valid.eq(arrived), sample.channel.eq(reading.channel), sample.sample.eq(reading.sample)),
            sample["break"].eq(reading["break"] | owes),
            sample.skipped.eq(Mux(follows, write_port.data, read_port.data)),
        ]
        with m.If(~owes):
            m.d.adc += sample.skipped.eq(0)
        m.d.comb += [
            read_port.addr.eq(reading.channel),
            write_port.addr.eq(sample.channel),
            write_port.data.eq(count_up(sample.skipped)),
            write_port.en.eq(valid),
            crossing.w_data.eq(sample),
            crossing.w_en.eq(valid),
        ]
        # The FIFO's block RAM leaves no time for logic after it.
        head, has_sample, removes = data_reg(layout, "head"), Signal(name="has_sample"), Signal(name="removes")
        m.d.comb += self.o.payload.eq(head)
        m.d.comb += crossing.r_en.eq(~has_sample | removes)
        with m.If(crossing.r_en):
            m.d.sync += head.eq(crossing.r_data)
            m.d.sync += has_sample.eq(crossing.r_rdy)
        self._align(m, has_sample, removes)
        with m.If(valid):
            set_flag(m, "adc", owing, sample.channel, ~crossing.w_rdy)
        return m

    def _align(self, m: Module, has_sample: Value, removes: Signal) -> None:
        """Offer the FIFO's samples once their channels pass the one that was last taken."""
        channel = self.o.payload.channel
        highest = (1 << len(channel)) - 1  # It stands for the end of a frame.
        last_taken = Signal(len(channel), name="last_taken", init=highest)
        last_seen = Signal(len(channel), name="last_seen", init=highest)
        aligned = Signal(name="aligned")
        # To keep the path short, a sample is judged in one cycle, and offered or discarded from the next.
        discards = Signal(name="discards")
        is_after, was_before, wraps = channel > last_taken, last_seen <= last_taken, channel <= last_seen
        passes = Mux(wraps, is_after | was_before, is_after & was_before)
        m.d.comb += self.o.valid.eq(has_sample & aligned)
        m.d.comb += removes.eq(Mux(self.wanted, Mux(aligned, self.o.ready, discards), 1))
        m.d.sync += discards.eq(has_sample & ~removes & ~aligned & ~passes)
        m.d.sync += aligned.eq(self.wanted & (aligned | has_sample & ~removes & passes))
        with m.If(has_sample & removes):
            m.d.sync += last_seen.eq(channel)
            with m.If(self.wanted & aligned):
                m.d.sync += last_taken.eq(channel)
