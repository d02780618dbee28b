"""Adds to each event its tail level: the sum of earlier pulses' unwhitened tails at its arrival."""

from amaranth.hdl import Const, Module, Signal, signed
from amaranth.lib import stream
from amaranth.lib.wiring import Out

from ...model.spec.parameters import Parameters
from ..lib.arithmetic import data_reg, round_off, saturate
from ..lib.block import ConfigurableBlock, sink, source, taken
from ..lib.curve import interpolate
from ..lib.payloads import Payloads
from ..lib.pipeline import Stage
from ..lib.storage import ChannelStore, configured, with_readback
from .history import History


class TailLevel(ConfigurableBlock):
    """Passes each reported pulse from `i` to `o`, with its tail level in the field `prior_level`.

    An event takes up to 14 cycles, and 2 more for each tail under it.
    """

    i: stream.Interface
    o: stream.Interface
    idle: Signal

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        ports = {
            "i": sink(payloads.report),
            "o": source(payloads.measured),
            "idle": Out(1),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p = Module(), self.parameters
        store = configured(m, self, "store", ChannelStore(p, ("length",)))
        m.submodules.history = history = History(p, signed(p.amplitude_bits))
        report = data_reg(self.i.payload.shape(), "report")
        query, found = history.query.payload, history.found.payload
        entered = Stage(m, "tail", Const(1), history.found.valid, lag=found.distance, height=found.entry)
        listed = entered.then(entered.names)
        listed.has(channel=report.channel, length=store.settings.length)
        _, read = interpolate(m, self, listed, ("levels",), carry=("height",))
        multiplied = read.then(product=read["height"] * read["levels"])
        total = Signal(signed(len(multiplied["product"]) + p.tails.bit_length()))
        unsummed = Signal(range(8))
        m.d.sync += unsummed.eq(unsummed + history.found.valid - multiplied.valid)
        with m.If(multiplied.valid):
            m.d.sync += total.eq(total + multiplied["product"])
        m.d.comb += [
            store.load.eq(taken(self.i)),
            store.channel.eq(self.i.payload.channel),
            *(port[name].eq(report[name]) for port in (query, history.add.payload) for name in ("channel", "serial")),
            query.distance.eq(report.gap),
            query.limit.eq(store.settings.length),
            history.add.payload.gap.eq(report.gap),
            history.add.payload.entry.eq(report.amplitude),
            *(self.o.payload[name].eq(report[name]) for name, _ in self.o.payload.shape() if name != "prior_level"),
        ]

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
                with m.If(history.query.ready & (unsummed == 0)):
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
