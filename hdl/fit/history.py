"""The pulses that each channel has already reported."""

from amaranth.hdl import Cat, Module, ShapeLike, Signal
from amaranth.lib import data, stream
from amaranth.lib.wiring import Out

from ...model.spec.parameters import Parameters
from ..lib.arithmetic import data_reg, delayed
from ..lib.block import Block, sink, source
from ..lib.memory import Banks
from ..lib.payloads import Payloads


class History(Block):
    """Remembers an entry for each of a channel's last `tails` pulses, with its gap from the pulse before.

    `add` stores an entry under its serial number. A `query` names a moment that lies `distance` samples after the pulse
    before `serial`. The pulses that are less than `limit` samples before that moment come out on `found`, newest first,
    one a cycle from the fourth on. When `query.ready` is high again, `forgotten` says whether the memory ran out before
    the limit.

    A channel's first gap is beyond any limit, so no entry is used before it is written.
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
        m, p, added, asked = Module(), self.parameters, self.add.payload, self.query.payload
        entries = Banks(m, p, "entries", self._stored, p.channels * p.tails)
        channel, serial = data_reg(len(asked.channel), "channel"), data_reg(len(asked.serial), "serial")
        distance, limit = data_reg(p.span_bits + 1, "distance"), data_reg(p.span_bits, "limit")
        seen = data_reg(range(p.tails + 1), "seen")
        m.d.sync += [entries.write.eq(self.add.valid), serial.eq(serial - 1), self.found.valid.eq(0)]
        m.d.comb += [
            entries.write_address.eq(delayed(m, Cat(added.serial, added.channel), "added_at")),
            entries.written.eq(delayed(m, Cat(added.gap, added.entry), "added")),
            entries.address.eq(Cat(serial, channel)),
            entries.wanted.eq(~self.query.ready),
            self.found.payload.eq(delayed(m, Cat(distance[:-1], entries.word.entry), "listed")),
        ]
        with m.FSM():
            with m.State("wait"):
                m.d.comb += self.query.ready.eq(1)
                m.d.sync += [channel.eq(asked.channel), serial.eq(asked.serial - 1), seen.eq(0)]
                m.d.sync += [distance.eq(asked.distance), limit.eq(asked.limit)]
                with m.If(self.query.valid):
                    m.next = "address"
            with m.State("address"):
                m.next = "read"
            with m.State("read"):
                m.next = "list"
            with m.State("list"):
                m.d.sync += [distance.eq(distance + entries.word.gap), seen.eq(seen + 1)]
                m.d.sync += [self.forgotten.eq(distance < limit), self.found.valid.eq(1)]
                with m.If((distance >= limit) | seen[-1]):
                    m.d.sync += self.found.valid.eq(0)
                    m.next = "wait"
        return m
