"""The recursive whitener. `model.fixed.frontend.whitener` gives its equations, and why it can neither overflow nor cycle."""

from typing import Any

from amaranth.hdl import Array, Cat, Const, Module, Mux, Signal, signed
from amaranth.lib import data
from amaranth.lib.wiring import Out

from ...model.spec.parameters import Parameters
from ..lib.arithmetic import datum, overflows, round_off, wire
from ..lib.block import Block, Payloads, sink, source, taken
from ..lib.pipeline import Pipeline, busy_with, fields, inlet, send
from ..lib.storage import ChannelStore, configured, with_readback


def taps_per_cycle(parameters: Parameters) -> int:
    return -(-parameters.order // parameters.sample_cycles)


class Whitener(Block):
    """Whitens each channel's levels, and passes their marks along.

    Does `taps_per_cycle` forward and feedback taps a cycle, and a sample takes only the cycles that its channel's order
    needs. One channel's samples are 6 cycles further apart than that.
    """

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        super().__init__(
            parameters,
            {**payloads.config_ports(), "i": sink(payloads.delayed), "o": source(payloads.whitened), "idle": Out(1)},
        )

    def elaborate(self, platform: Any) -> Module:
        m, p, width = Module(), self.parameters, taps_per_cycle(self.parameters)
        difference, output = signed(p.level_bits + 1), signed(p.state_bits)
        taps = [f"{side}_{i}" for side in ("forward", "feedback") for i in range(p.order)]
        # The older part of the state is saved at once, so that it need not travel down the pipeline.
        entry = data.StructLayout({"input": difference, "output": output})
        layout = {"level": signed(p.level_bits), "past": data.ArrayLayout(entry, p.order - 1)}
        store = configured(m, self, "store", ChannelStore(p, ("order", "dc_shift", *taps), layout))
        m.submodules.newest = newest = ChannelStore(p, (), {"output": output, "still": range(p.order + 1)})
        head, advance = inlet(m, self.i), wire(m, ~self.o.valid | self.o.ready, "advance")

        sample, holding = datum(head.payload.shape(), "sample"), Signal()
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

        def share(name: str, values: list[Any]) -> dict[str, Any]:
            """The values that each multiplier gets in this phase."""
            padded = [*values, *[Const(0, values[0].shape())] * width]
            return {f"{name}_{j}": Array(padded[j::width][:phases])[phase] for j in range(width)}

        pipeline = Pipeline(m, "stage", advance)
        loaded = pipeline.start(holding, **fields(sample), first=phase == 0, final=final, dc_shift=settings.dc_shift)
        chosen = loaded.then(
            **share("input", inputs),
            **share("output", outputs),
            **{
                k: v
                for side in ("forward", "feedback")
                for k, v in share(side, [settings[t] for t in taps if side in t]).items()
            },
            still=Mux(clear, 0, newest.state.still),
            undriven=change == 0,
        )
        multiplied = chosen.then(
            **{f"driven_{j}": getattr(chosen, f"forward_{j}") * getattr(chosen, f"input_{j}") for j in range(width)},
            **{f"fed_{j}": getattr(chosen, f"feedback_{j}") * getattr(chosen, f"output_{j}") for j in range(width)},
        )
        bits = p.state_bits + p.coefficient_fraction
        driven, fed = (sum(getattr(multiplied, f"{name}_{j}") for j in range(width)) for name in ("driven", "fed"))
        added = multiplied.then(part=(Cat(Const(0, p.state_fraction), driven).as_signed() - fed)[:bits])
        total = datum(signed(bits), "total")
        with m.If(advance):
            m.d.sync += total.eq(Mux(added.first, 1 << p.coefficient_fraction - 1, total) + added.part)
        summed = added.then(direct=added.level.shift_left(p.state_fraction) >> added.dc_shift)
        summed.has(output=total.shift_right(p.coefficient_fraction))
        done = summed.then(
            valid=summed.valid & summed.final, value=round_off(summed.direct + summed.output, p.guard_bits)
        )

        stages = (loaded, chosen, multiplied, added, summed)
        in_dead_band = summed.undriven & ~overflows(summed.output, p.guard_bits)
        m.d.comb += [
            head.ready.eq(loading & store.ready & ~busy_with(head.payload.channel, stages)),
            *(memory.load.eq(loading) for memory in (store, newest)),
            *(memory.channel.eq(head.payload.channel) for memory in (store, newest)),
            store.save.eq(holding),
            store.save_channel.eq(sample.channel),
            store.updated.level.eq(sample.level),
            newest.save.eq(summed.valid & summed.final),
            newest.save_channel.eq(summed.channel),
            newest.updated.output.eq(summed.output),
            newest.updated.still.eq(Mux(in_dead_band, summed.still + 1, 0)),
            self.idle.eq(~Cat(stage.valid for stage in (head, *stages, done)).any()),
        ]
        send(pipeline, done, self.o)
        pipeline.finish()
        return with_readback(m, self)
