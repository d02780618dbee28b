"""The recursive whitener.

`model.fixed.frontend.whitener` gives its equations, and why it can neither overflow nor fall into a limit cycle.
"""

from amaranth.hdl import Cat, Module, Mux, Signal, Value, signed
from amaranth.lib import data, stream
from amaranth.lib.wiring import Out

from ...model.spec.parameters import Parameters
from ...model.spec.registers import tables
from ..lib.arithmetic import data_reg, divisor_of, overflows, round_off, wire
from ..lib.block import ConfigurableBlock, sink, source, taken
from ..lib.fifo import inlet
from ..lib.memory import ram, suits_luts
from ..lib.payloads import Payloads
from ..lib.pipeline import Stage, busy_with, entrance, fields
from ..lib.products import Product, multiply
from ..lib.storage import ChannelStore, Table, configured, with_readback


class Whitener(ConfigurableBlock):
    """Whitens each channel's samples from `i`, and sends them on `o` with their marks unchanged.

    A sample takes a *turn* for each `taps_per_cycle` of its channel's order. A turn is one cycle of as many forward and
    feedback multipliers, whose taps and past values are in narrow memories. Two samples of one channel must be 10 to 13
    cycles further apart than their turns, and `i` stalls until they are.
    """

    i: stream.Interface
    o: stream.Interface
    idle: Signal

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        super().__init__(parameters, {"i": sink(payloads.delayed), "o": source(payloads.whitened), "idle": Out(1)})

    def elaborate(self, platform: object) -> Module:
        m, p = Module(), self.parameters
        layout = {
            "level": signed(p.level_bits),
            "output": signed(p.state_bits),
            "undriven": 1,  # The last sample equalled the one before.
            "still": range(p.order + 1),  # The samples before it that were undriven, with outputs in the dead band.
        }
        store = configured(m, self, "store", ChannelStore(p, ("order", "dc_shift"), layout))
        head, advance = inlet(m, p, self.i), wire(m, ~self.o.valid | self.o.ready, "advance")

        # The next sample is loaded while this one has its turns. If that had to wait for the last turn, a gap in the
        # stream would never close, and would cost a cycle with every sample.
        more = Signal()
        turn = data_reg(range(p.whitener_cycles), "turn")
        loading, starting = Signal(name="loading"), wire(m, advance & ~more, "starting")
        entered = entrance(m, p, "load", loading, taken(head), **fields(head.payload))
        loaded = entered.then(entered.names)
        m.d.comb += loading.eq(starting | ~loaded.valid)
        waiting = entrance(m, p, "sample", starting, loaded.valid, **{name: loaded[name] for name in loaded.names})
        sample = waiting.then(waiting.names, **fields(store.settings), before=store.state.as_value())
        with m.If(starting):
            m.d.sync += [turn.eq(0), more.eq(loaded.valid & self._has_turn(store.settings.order, 0, later=1))]
        with m.Elif(advance):
            m.d.sync += [turn.eq(turn + 1), more.eq(self._has_turn(sample["order"], turn, later=2))]

        before = store.state.shape()(sample["before"])
        # The dead band is tested here, so that an output can be saved as soon as it is summed.
        is_still = wire(m, before.undriven & ~overflows(before.output, p.guard_bits), "is_still")
        still = wire(m, (before.still + 1)[: len(before.still)], "still")
        marks = ("channel", "time", "origin", "restart", "onset", "clipped", "noise_level", *Payloads(p).phase)
        marks += (*Payloads(p).damping, *Payloads(p).forced)
        turns = entrance(
            m, p, "turn", advance, sample.valid, **{name: sample[name] for name in sample.names}, turn=turn
        )
        passed = (*marks, "level", "dc_shift")
        read = turns.then(
            (*passed, "turn"),
            first=turn == 0,
            final=~more,
            clear=sample["restart"] | is_still & (still == sample["order"]),
            # The difference is negated, so that forward and feedback products are both subtracted.
            fall=Mux(sample["restart"], 0, before.level - sample["level"]),
            output=before.output,
            still=Mux(is_still, still, 0),
        )
        passed += ("final",)
        fetched = read.then(
            (*passed, "turn", "first", "clear", "fall"),
            output=Mux(read["clear"], 0, read["output"]),
            still=Mux(read["clear"], 0, read["still"]),
        )
        passed += ("still",)
        chosen = fetched.then(
            passed,
            undriven=fetched["fall"] == 0,
            dc_gain=divisor_of(fetched["dc_shift"]),
            **self._operands(m, turns, read, fetched),
        )
        passed = (*(name for name in passed if name != "dc_shift"), "undriven", "dc_gain")
        units, bits = range(p.taps_per_cycle), p.state_bits + p.coefficient_fraction
        products = [Product(chosen[f"forward_{j}"], chosen[f"input_{j}"], p.state_fraction) for j in units]
        products += [Product(chosen[f"feedback_{j}"], chosen[f"output_{j}"]) for j in units]
        multiplied = multiply(chosen, passed, p.shallow, bits, part=products)

        total = Signal(signed(bits), init=1 << p.coefficient_fraction - 1)
        less = wire(m, (total - multiplied["part"])[:bits].as_signed(), "less")
        with m.If(advance & multiplied.valid):
            m.d.sync += total.eq(less)
        # As the last word on the sum, this joins the flip-flops' own reset, and takes no multiplexer.
        with m.If(advance & multiplied.valid & multiplied["final"]):
            m.d.sync += total.eq(total.init)
        summed = multiplied.then(
            marks,
            valid=multiplied.valid & multiplied["final"],
            output=less.shift_right(p.coefficient_fraction),
            direct=(multiplied["level"] * multiplied["dc_gain"]).shift_left(
                p.state_fraction + 1 - len(chosen["dc_gain"])
            ),
        )
        whole = summed.then(marks, value=summed["direct"] + summed["output"])
        done = whole.then(marks, value=round_off(whole["value"], p.guard_bits))

        stages = [loaded, sample, *summed.since(turns)]
        m.d.comb += [
            head.ready.eq(loading & store.ready & ~busy_with(m, head, stages)),
            *(store.load.eq(loading), store.channel.eq(head.payload.channel)),
            store.save.eq(multiplied.valid & multiplied["final"]),
            store.save_channel.eq(multiplied["channel"]),
            store.updated.output.eq(less.shift_right(p.coefficient_fraction)),
            *(store.updated[name].eq(multiplied[name]) for name in ("level", "undriven", "still")),
            self.idle.eq(~Cat(stage.valid for stage in (head, *stages, whole, done)).any()),
        ]
        done.send(self.o)
        return with_readback(m, self)

    def _has_turn(self, order: Value, turn: Value | int, later: int) -> Value:
        """Whether a whitener of this order has a turn that comes so many `later` than `turn`."""
        p = self.parameters
        turns = range(later, p.whitener_cycles)
        return Cat((turn == n - later) & (order > n * p.taps_per_cycle) for n in turns).any()

    def _operands(self, m: Module, turns: Stage, read: Stage, fetched: Stage) -> dict[str, Value]:
        """Return each multiplier's taps and values at the stage `fetched`, and move the values down by one tap.

        What multiplier j uses in a turn is written to its memory. At the next sample it goes to multiplier j + 1, or
        from the last multiplier to the first in the following turn.
        """
        p, operands = self.parameters, {}
        entry = data.StructLayout({"input": fetched["fall"].shape(), "output": signed(p.state_bits)})
        ports, stored = {}, {}
        for j in range(min(p.taps_per_cycle, p.order - 1)):
            words = len(range(j, p.order - 1, p.taps_per_cycle))
            depth = words << len(read["channel"])
            write, port = ram(m, f"past_{j}", entry.size, depth, in_luts=suits_luts(p, depth * entry.size))
            m.d.comb += [port.addr.eq(Cat(turns["channel"], turns["turn"]))]
            m.d.comb += port.en.eq(turns.advance & turns.valid & (turns["turn"] < words))
            ports[j], stored[j] = (write, words), data_reg(entry.size, f"stored_{j}")
            with m.If(turns.advance):
                m.d.sync += stored[j].eq(Mux(read["clear"], 0, port.data))
        newest, handed_on = Cat(fetched["fall"], fetched["output"]), data_reg(entry.size, "handed_on")
        with m.If(turns.advance):
            m.d.sync += handed_on.eq(stored.get(p.taps_per_cycle - 1, 0))
        for j in range(p.taps_per_cycle):
            used = stored[j - 1] if j else Mux(fetched["first"], newest, handed_on) if p.whitener_cycles > 1 else newest
            values = entry(wire(m, used, f"used_{j}"))
            operands |= {f"input_{j}": values.input, f"output_{j}": values.output}
            if j in ports:
                write, words = ports[j]
                m.d.comb += [write.addr.eq(Cat(fetched["channel"], fetched["turn"])), write.data.eq(values)]
                m.d.comb += write.en.eq(fetched.valid & (fetched["turn"] < words))
            for side in ("forward", "feedback"):
                taps = configured(m, self, f"{side}_{j}", Table(p, tables(p)[side], p.taps_per_cycle, j))
                exists = turns["turn"] < len(range(j, p.order, p.taps_per_cycle))
                m.d.comb += [taps.advance.eq(turns.advance), taps.wanted.eq(turns.valid & exists)]
                m.d.comb += [taps.channel.eq(turns["channel"]), taps.index.eq(turns["turn"])]
                operands[f"{side}_{j}"] = taps.word
        return operands
