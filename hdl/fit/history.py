"""The pulses that each channel has already reported."""

from amaranth.hdl import Cat, Module, ShapeLike, Signal
from amaranth.lib import data, stream
from amaranth.lib.wiring import Out

from ...model.spec.parameters import Parameters
from ..lib.arithmetic import data_reg
from ..lib.block import Block, sink, source
from ..lib.payloads import Payloads
from ..lib.storage import ram


class History(Block):
    """Remembers an entry for each of a channel's last `tails` pulses, with its gap from the pulse before.

    `add` stores an entry under its serial number. A `query` names a moment that lies `distance` samples after the pulse
    before `serial`. The pulses that are less than `limit` samples before that moment come out on `found`, newest first
    and one every 2 cycles. When `query.ready` is high again, `forgotten` says whether the memory ran out before the
    limit.

    A channel's first gap is beyond any limit, so no entry is read before it is written.
    """

    query: stream.Interface
    found: stream.Interface
    forgotten: Signal
    add: stream.Interface

    def __init__(self, parameters: Parameters, entry: ShapeLike) -> None:
        span, place = parameters.span_bits, {"channel": Payloads(parameters).channel, "serial": range(parameters.tails)}
        self._stored = data.StructLayout({"gap": span, "entry": entry})
        ports = {
            "query": sink(data.StructLayout({**place, "distance": span, "limit": span})),
            "found": source(data.StructLayout({"distance": span, "entry": entry}), always_ready=True),
            "forgotten": Out(1),
            "add": sink(data.StructLayout({**place, "gap": span, "entry": entry}), always_ready=True),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p, added = Module(), self.parameters, self.add.payload
        write_port, read_port = ram(m, "entries", self._stored, p.channels * p.tails)
        query, seen = data_reg(self.query.payload.shape(), "asked"), Signal(range(p.tails + 1))
        distance = Signal(p.span_bits + 1)
        m.d.comb += [
            write_port.en.eq(self.add.valid),
            write_port.addr.eq(Cat(added.serial, added.channel)),
            write_port.data.eq(Cat(added.gap, added.entry)),
            read_port.addr.eq(Cat((query.serial - 1 - seen)[: len(query.serial)], query.channel)),
            self.found.payload.distance.eq(distance),
            self.found.payload.entry.eq(read_port.data.entry),
            self.forgotten.eq(distance < query.limit),
        ]
        with m.FSM():
            with m.State("wait"):
                m.d.comb += self.query.ready.eq(1)
                with m.If(self.query.valid):
                    m.d.sync += [query.eq(self.query.payload), distance.eq(self.query.payload.distance), seen.eq(0)]
                    m.next = "read"
            with m.State("read"):
                with m.If(self.forgotten & (seen != p.tails)):
                    m.next = "list"
                with m.Else():
                    m.next = "wait"
            with m.State("list"):
                m.d.comb += self.found.valid.eq(1)
                m.d.sync += [distance.eq(distance + read_port.data.gap), seen.eq(seen + 1)]
                m.next = "read"
        return m
