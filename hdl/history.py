"""The pulses that each channel has already reported."""

from typing import Any

from amaranth.hdl import Cat, Module, Signal
from amaranth.lib import data
from amaranth.lib.wiring import In, Out

from ..model.parameters import Parameters
from .block import Block, Payloads, sink, source
from .storage import ChannelStore, ram


class History(Block):
    """The last `tails` entries of each channel, each with its gap from the one before.

    A `query` lists on `found`, newest first and one every 2 cycles, the entries less than `limit` before a point that
    lies `distance` after the newest. When `query.ready` is high again, `forgotten` says whether the memory ran out
    first, and `add` can append entries to that channel. A channel's first gap is always beyond any limit, so no
    entry is read before it is written. `channel` must hold from the query to the last `add`.
    """

    def __init__(self, parameters: Parameters, entry: Any) -> None:
        span = parameters.span_bits
        self._stored = data.StructLayout({"gap": span, "entry": entry})
        super().__init__(
            parameters,
            {
                "channel": In(Payloads(parameters).channel),
                "query": sink(data.StructLayout({"distance": span, "limit": span})),
                "found": source(data.StructLayout({"distance": span, "entry": entry}), always_ready=True),
                "forgotten": Out(1),
                "add": sink(self._stored, always_ready=True),
            },
        )

    def elaborate(self, platform: Any) -> Module:
        m, p = Module(), self.parameters
        m.submodules.heads = heads = ChannelStore(p, (), {"head": range(p.tails)})
        write_port, read_port = ram(m, "entries", self._stored, p.channels * p.tails)
        head, seen = Signal(range(p.tails)), Signal(range(p.tails + 1))
        distance, limit = Signal(p.span_bits + 1), Signal(p.span_bits)
        m.d.comb += [
            heads.load.eq(1),
            heads.channel.eq(self.channel),
            heads.save.eq(self.add.valid),
            heads.save_channel.eq(self.channel),
            heads.updated.head.eq(head + 1),
            write_port.en.eq(self.add.valid),
            write_port.addr.eq(Cat(head, self.channel)),
            write_port.data.eq(self.add.payload),
            read_port.addr.eq(Cat((head - 1 - seen)[: len(head)], self.channel)),
            self.found.payload.distance.eq(distance),
            self.found.payload.entry.eq(read_port.data.entry),
            self.forgotten.eq(distance < limit),
        ]
        with m.If(self.add.valid):
            m.d.sync += head.eq(head + 1)
        with m.FSM():
            with m.State("wait"):
                m.d.comb += self.query.ready.eq(heads.ready)
                with m.If(self.query.valid & heads.ready):
                    m.d.sync += [distance.eq(self.query.payload.distance), limit.eq(self.query.payload.limit)]
                    m.next = "load"
            with m.State("load"):
                m.d.sync += [head.eq(heads.state.head), seen.eq(0)]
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
