"""Adds the prior level to each event."""

from typing import Any

from amaranth.hdl import Module, Signal, signed
from amaranth.lib.wiring import Out

from ..model.parameters import Parameters
from ..model.registers import Region
from .arithmetic import round_off, saturate
from .block import Block, Payloads, sink, source, taken
from .history import History
from .storage import ChannelStore, Table, configured


class Prior(Block):
    """Sums the unwhitened tails under each reported pulse. An event takes 7 cycles, and 2 more for each tail."""

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        super().__init__(
            parameters,
            {
                "config": sink(payloads.write, always_ready=True),
                "i": sink(payloads.report),
                "o": source(payloads.event),
                "idle": Out(1),
            },
        )

    def elaborate(self, platform: Any) -> Module:
        m, p = Module(), self.parameters
        store = configured(m, self, "store", ChannelStore(p, ("length",)))
        levels = configured(m, self, "levels", Table(p, Region.LEVELS, p.table_bits, p.template_length))
        m.submodules.history = history = History(p, signed(p.amplitude_bits))
        report = Signal.like(self.i.payload, name="report")
        height, product = Signal(signed(p.amplitude_bits)), Signal(signed(p.amplitude_bits + p.table_bits))
        total = Signal(signed(len(product) + p.tails.bit_length()))
        looked_up, multiplied = Signal(), Signal()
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
            multiplied.eq(looked_up),
            product.eq(height * levels.word),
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
                with m.If(history.query.ready):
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
        return m
