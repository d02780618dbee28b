"""Adds to each event its tail level: the sum of earlier pulses' unwhitened tails at its arrival."""

from amaranth.hdl import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import data, stream
from amaranth.lib.wiring import Out

from ...model.spec.constants import LONE_BITS, PILE_STEP_BITS
from ...model.spec.events import Flag
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import absolute, data_reg, delayed, saturate
from ..lib.block import ConfigurableBlock, sink, source
from ..lib.curve import interpolate
from ..lib.payloads import Payloads
from ..lib.pipeline import entrance
from ..lib.products import Product, multiply
from ..lib.storage import ChannelStore, configured, with_readback
from .history import History


class TailLevel(ConfigurableBlock):
    """Passes each reported pulse from `i` to `o`, with its tail level in the field `prior_level`.

    An event takes about 22 cycles, 2 more with a lineariser or in a thorough core, and one more for each tail under it.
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
        names = ("length", *["highest_pile"] * p.lineariser, *["rail"] * p.thorough)
        store = configured(m, self, "store", ChannelStore(p, names, sparse=True))
        m.submodules.history = history = History(p, signed(p.amplitude_bits))
        report = data_reg(self.i.payload.shape(), "report")
        query, found = history.query.payload, history.found.payload
        length = delayed(m, store.settings.length, "length")
        entered = entrance(m, p, "tail", Const(1), history.found.valid, position=found.distance, height=found.entry)
        entered.has(channel=report.channel, levels=entered.valid)
        _, read = interpolate(m, self, entered, [["levels"]], carry=("height",))
        multiplied = multiply(read, (), p.shallow, product=[Product(read["height"], read["value_0"])])
        total = data_reg(signed(p.amplitude_bits + p.table_bits + p.tails.bit_length()), "total")
        rounded = data_reg(signed(p.amplitude_bits), "rounded")
        with m.If(multiplied.valid):
            m.d.sync += total.eq(total + multiplied["product"])
        m.d.comb += [
            store.channel.eq(report.channel),
            self.o.payload.prior_level.eq(rounded),
            *(port[name].eq(report[name]) for port in (query, history.add.payload) for name in ("channel", "serial")),
            query.distance.eq(report.gap),
            query.limit.eq(length),
            history.add.payload.gap.eq(report.gap),
            history.add.payload.entry.eq(report.amplitude),
            *(self.o.payload[name].eq(report[name]) for name, _ in self.o.payload.shape() if name != "prior_level"),
        ]
        tests = [self._beyond_pile(m, report.height, rounded, store.settings.highest_pile)] if p.lineariser else []
        tests += [self._at_rail(m, report, rounded, store.settings.rail)] if p.thorough else []
        if tests:
            m.d.comb += self.o.payload.flags.eq(report.flags | Mux(Cat(tests).any(), Flag.CLIPPED.value, 0))

        with m.FSM():
            with m.State("wait"):
                m.d.comb += [self.i.ready.eq(1), self.idle.eq(1)]
                m.d.sync += [report.eq(self.i.payload), total.eq(1 << p.table_fraction - 1)]
                with m.If(self.i.valid):
                    m.next = "load"
            with m.State("load"):
                m.d.comb += store.load.eq(1)
                m.next = "settle"
            with m.State("settle"):
                m.next = "query"
            with m.State("query"):
                m.d.comb += history.query.valid.eq(1)
                m.next = "sum"
            with m.State("sum"):
                with m.If(history.query.ready & ~Cat(stage.valid for stage in multiplied.since(entered)).any()):
                    m.next = "round"
            with m.State("round"):
                m.d.comb += history.add.valid.eq(1)
                m.d.sync += rounded.eq(saturate(total.shift_right(p.table_fraction), p.amplitude_bits))
                m.next = "add" if tests else "send"
            if tests:
                with m.State("add"):
                    m.next = "compare"
                with m.State("compare"):
                    m.next = "send"
            with m.State("send"):
                m.d.comb += self.o.valid.eq(1)
                with m.If(self.o.ready):
                    m.next = "wait"
        return with_readback(m, self)

    def _at_rail(self, m: Module, report: data.View, level: Value, rail: Value) -> Value:
        """Whether the pulse reaches the converter's rail, two cycles after the tail `level` is known."""
        low, rail = self.parameters.amplitude_fraction, delayed(m, rail, "rail")
        room = delayed(m, absolute(delayed(m, rail - report.baseline.shift_right(low), "to_rail")), "room")
        top = delayed(m, report.height.shift_right(low) + level.shift_right(low), "top")
        return delayed(m, rail.any() & (top >= room), "at_rail")

    def _beyond_pile(self, m: Module, height: Value, level: Value, highest: Value) -> Value:
        """Whether it piles up higher than pulses add, as late."""
        low = self.parameters.amplitude_fraction + PILE_STEP_BITS
        tail, highest = level.shift_right(low), delayed(m, highest, "highest_pile")
        pile = delayed(m, height.shift_right(low) + tail, "pile")
        on_tail = delayed(m, highest.any() & (tail > highest[LONE_BITS:]), "on_tail")
        return delayed(m, on_tail & (pile > highest), "beyond")
