"""The recursive whitener.

`model.fixed.frontend.whitener` gives its equations, and why it can neither overflow nor fall into a limit cycle.
"""

from amaranth.hdl import Array, Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import data, stream
from amaranth.lib.wiring import Out

from ...model.spec.parameters import Parameters
from ..lib.arithmetic import data_reg, overflows, round_off, wire
from ..lib.block import ConfigurableBlock, sink, source, taken
from ..lib.payloads import Payloads
from ..lib.pipeline import Stage, busy_with, fields, inlet
from ..lib.storage import ChannelStore, configured, with_readback


def taps_per_cycle(parameters: Parameters) -> int:
    return -(-parameters.order // parameters.sample_cycles)


class Whitener(ConfigurableBlock):
    """Whitens each channel's samples from `i`, and sends them on `o` with their marks unchanged.

    It does `taps_per_cycle` forward and feedback taps a cycle, and a sample takes only the cycles that its channel's
    order needs. Two samples of one channel must be 6 cycles further apart than that, and `i` stalls until they are.
    """

    i: stream.Interface
    o: stream.Interface
    idle: Signal

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        super().__init__(
            parameters,
            {"i": sink(payloads.delayed), "o": source(payloads.whitened), "idle": Out(1)},
        )

    def elaborate(self, platform: object) -> Module:
        m, p, width = Module(), self.parameters, taps_per_cycle(self.parameters)
        difference, output = signed(p.level_bits + 1), signed(p.state_bits)
        taps = [f"{side}_{i}" for side in ("forward", "feedback") for i in range(p.order)]
        # The older part of the state is saved at once, so that it need not travel down the pipeline.
        entry = data.StructLayout({"input": difference, "output": output})
        layout = {"level": signed(p.level_bits), "past": data.ArrayLayout(entry, p.order - 1)}
        store = configured(m, self, "store", ChannelStore(p, ("order", "dc_shift", *taps), layout))
        # `still` counts the samples for which the input has been constant and the output inside the dead band.
        m.submodules.newest = newest = ChannelStore(p, (), {"output": output, "still": range(p.order + 1)})
        head, advance = inlet(m, self.i), wire(m, ~self.o.valid | self.o.ready, "advance")

        sample, holding = data_reg(head.payload.shape(), "sample"), Signal()
        phases, settings, past = -(-p.order // width), store.settings, store.state.past
        phase = Signal(range(phases))
        final = wire(m, (phase == phases - 1) | ((phase + 1) * width >= settings.order), "final")
        loading = wire(m, advance & (~holding | final), "loading")
        with m.If(advance):
            m.d.sync += phase.eq(Mux(loading, 0, phase + 1))
        with m.If(loading):
            m.d.sync += [sample.eq(head.payload), holding.eq(taken(head))]
        clear = wire(m, sample["break"] | (newest.state.still == settings.order), "clear")
        change = wire(m, Mux(sample["break"], 0, sample.level - store.state.level), "change")
        inputs = [change, *(Mux(clear, 0, older.input) for older in past)]
        outputs = [Mux(clear, 0, value) for value in (newest.state.output, *(older.output for older in past))]
        for older, *values in zip(store.updated.past, inputs, outputs, strict=False):
            m.d.comb += [older.input.eq(values[0]), older.output.eq(values[1])]

        def share(name: str, values: list[Value]) -> dict[str, Value]:
            """The values that each multiplier gets in this phase."""
            padded = [*values, *[Const(0, values[0].shape())] * width]
            return {f"{name}_{j}": Array(padded[j::width][:phases])[phase] for j in range(width)}

        loaded = Stage(
            m, "stage", advance, holding, **fields(sample), first=phase == 0, final=final, dc_shift=settings.dc_shift
        )
        marks = ("channel", "time", "origin", "restart", "onset", "clipped", "noise_level", *Payloads(p).phase)
        passed = (*marks, "level", "first", "final", "dc_shift")
        chosen = loaded.then(
            passed,
            **share("input", inputs),
            **share("output", outputs),
            **share("forward", [settings[f"forward_{i}"] for i in range(p.order)]),
            **share("feedback", [settings[f"feedback_{i}"] for i in range(p.order)]),
            still=Mux(clear, 0, newest.state.still),
            undriven=change == 0,
        )
        passed += ("still", "undriven")
        multiplied = chosen.then(
            passed,
            **{f"driven_{j}": chosen[f"forward_{j}"] * chosen[f"input_{j}"] for j in range(width)},
            **{f"fed_{j}": chosen[f"feedback_{j}"] * chosen[f"output_{j}"] for j in range(width)},
        )
        bits = p.state_bits + p.coefficient_fraction
        driven, fed = (sum(multiplied[f"{name}_{j}"] for j in range(width)) for name in ("driven", "fed"))
        added = multiplied.then(passed, part=(Cat(Const(0, p.state_fraction), driven).as_signed() - fed)[:bits])
        total = data_reg(signed(bits), "total")
        with m.If(advance):
            m.d.sync += total.eq(Mux(added["first"], 1 << p.coefficient_fraction - 1, total) + added["part"])
        summed = added.then(
            (*marks, "final", "still", "undriven"),
            direct=added["level"].shift_left(p.state_fraction) >> added["dc_shift"],
        )
        summed.has(output=total.shift_right(p.coefficient_fraction))
        done = summed.then(
            marks,
            valid=summed.valid & summed["final"],
            value=round_off(summed["direct"] + summed["output"], p.guard_bits),
        )

        stages = (loaded, chosen, multiplied, added, summed)
        in_dead_band = summed["undriven"] & ~overflows(summed["output"], p.guard_bits)
        m.d.comb += [
            head.ready.eq(loading & store.ready & ~busy_with(head.payload.channel, stages)),
            *(memory.load.eq(loading) for memory in (store, newest)),
            *(memory.channel.eq(head.payload.channel) for memory in (store, newest)),
            store.save.eq(holding),
            store.save_channel.eq(sample.channel),
            store.updated.level.eq(sample.level),
            newest.save.eq(summed.valid & summed["final"]),
            newest.save_channel.eq(summed["channel"]),
            newest.updated.output.eq(summed["output"]),
            newest.updated.still.eq(Mux(in_dead_band, summed["still"] + 1, 0)),
            self.idle.eq(~Cat(stage.valid for stage in (head, *stages, done)).any()),
        ]
        done.send(self.o)
        return with_readback(m, self)
