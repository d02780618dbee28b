"""Adds the prior level to each event."""

from typing import Any

from amaranth.hdl import Module, Signal, signed
from amaranth.lib.wiring import Out

from ..model.parameters import Parameters
from .arithmetic import datum, round_off, saturate
from .block import Block, Payloads, sink, source, taken
from .history import History
from .storage import ChannelStore, Table, configured, with_readback


class Prior(Block):
    """Sums the unwhitened tails under each reported pulse. An event takes 8 cycles, and 2 more for each tail."""

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        super().__init__(
            parameters,
            {
                **payloads.config_ports(),
                "i": sink(payloads.report),
                "o": source(payloads.measured),
                "idle": Out(1),
            },
        )

    def elaborate(self, platform: Any) -> Module:
        m, p = Module(), self.parameters
        store = configured(m, self, "store", ChannelStore(p, ("length",)))
        levels = configured(m, self, "levels", Table(p, "levels"))
        m.submodules.history = history = History(p, signed(p.amplitude_bits))
        report = datum(self.i.payload.shape(), "report")
        height, product = Signal(signed(p.amplitude_bits)), Signal(signed(p.amplitude_bits + p.table_bits))
        total = Signal(signed(len(product) + p.tails.bit_length()))
        level, held_height = Signal(signed(p.table_bits)), Signal.like(height, name="held_height")
        looked_up, fetched, multiplied = Signal(), Signal(), Signal()
        m.d.comb += [
            store.load.eq(taken(self.i)),
            store.channel.eq(self.i.payload.channel),
            history.channel.eq(report.channel),
            history.query.payload.distance.eq(report.gap),
            history.query.payload.limit.eq(store.settings.length),
            history.add.payload.gap.eq(report.gap),
            history.add.payload.entry.eq(report.amplitude),
            levels.load.eq(1),
            levels.channel.eq(report.channel),
            levels.index.eq(history.found.payload.distance),
            *(self.o.payload[name].eq(report[name]) for name, _ in self.o.payload.shape() if name != "prior_level"),
        ]
        m.d.sync += [
            looked_up.eq(history.found.valid),
            height.eq(history.found.payload.entry),
            fetched.eq(looked_up),
            level.eq(levels.word),
            held_height.eq(height),
            multiplied.eq(fetched),
            product.eq(held_height * level),
        ]
        with m.If(multiplied):
            m.d.sync += total.eq(total + product)

        with m.FSM():
            with m.State("wait"):
                m.d.comb += [self.i.ready.eq(store.ready), self.idle.eq(1)]
                m.d.sync += [report.eq(self.i.payload), total.eq(0)]
                with m.If(taken(self.i)):
                    m.next = "query"
            with m.State("query"):
                m.d.comb += history.query.valid.eq(1)
                m.next = "sum"
            with m.State("sum"):
                with m.If(history.query.ready & ~fetched):
                    m.next = "round"
            with m.State("round"):
                m.d.comb += history.add.valid.eq(1)
                m.d.sync += self.o.payload.prior_level.eq(
                    saturate(round_off(total, p.table_fraction), p.amplitude_bits)
                )
                m.next = "send"
            with m.State("send"):
                m.d.comb += self.o.valid.eq(1)
                with m.If(self.o.ready):
                    m.next = "wait"
        return with_readback(m, self)
