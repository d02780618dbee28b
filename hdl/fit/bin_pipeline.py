"""The datapath of `hdl.fit.columns`: table look-ups, each pulse's share of a row, and the finished row."""

from typing import Any

from amaranth.hdl import Array, Cat, Const, Module, Mux, Signal, signed
from amaranth.lib import data

from ...model.spec import grid
from ..lib.arithmetic import datum, overflows, round_off, saturate, wire
from ..lib.block import Block
from ..lib.curve import interpolate
from ..lib.pipeline import Pipeline, fields
from ..lib.storage import ram


class RowPipeline:
    """Adds its logic to `block`, whose `rows` it drives. The fields of `step` are taken while `advance` is high.

    A `pulse` step reads that slot's tables at the row's end. What they have lost since the slot's last step is a tail
    to take off the row, or fills a new pulse's columns. A `finish` step does the same for the baseline, and sends the
    row. A step that is a `primer` only reads.
    """

    def __init__(self, m: Module, block: Block, settings: Any, amplitudes: Any) -> None:
        p, row = block.parameters, block.rows.payload
        layout = {
            **dict.fromkeys(("pulse", "finish", "primer", "carried", "last"), 1),
            "slot": range(p.tails + p.pulses + 1),
            "used": range(p.columns + 1),
            "lag": p.span_bits + 1,
            "total": signed(p.carry_bits),
            "extra": p.coarsest,
        }
        self.step: Any = Signal(data.StructLayout(layout), name="step")
        self.advance, self.saturated = Signal(name="advance"), Signal(name="saturated")
        pipeline, vectors = Pipeline(m, "row", self.advance), [f"basis_{k}" for k in range(p.basis_vectors)]
        issued = pipeline.start(self.step.pulse | self.step.finish, **fields(self.step)).then()
        # These hold for the whole window, so they need no registers on the way.
        held = {"channel": block.summaries.payload.channel, "length": settings.length}
        read = interpolate(m, block, issued.has(**held), self.advance, dict.fromkeys((*vectors, "step"), "lag"))

        before = data.StructLayout({name: getattr(read, name).shape() for name in vectors})
        before_write, before_read = ram(m, "before", before, p.tails + p.pulses)
        step_before = datum(read.step.shape(), "step_before")
        m.d.comb += [before_read.en.eq(self.advance), before_read.addr.eq(read.before.slot)]
        m.d.comb += [before_write.en.eq(read.valid & read.pulse & self.advance), before_write.addr.eq(read.slot)]
        m.d.comb += [before_write.data[name].eq(getattr(read, name)) for name in vectors]
        with m.If(self.advance & read.valid & read.finish):
            m.d.sync += step_before.eq(read.step)
        weights = grid.WEIGHTS[1 : (1 << p.coarsest) + 1].tolist()
        bits = p.table_bits + (p.coarsest + 1) // 2
        lost = read.then(
            **{n: Mux(read.primer, 0, before_read.data[n] - getattr(read, n))[:bits].as_signed() for n in vectors},
            step=step_before - read.step,
            weight=Array(Const(weight, grid.WEIGHT_FRACTION + 1) for weight in weights)[read.extra],
            area=Array(Const(n * weight, 13) for n, weight in enumerate(weights, 1))[read.extra],
        )
        weighted = lost.then(**{name: getattr(lost, name) * lost.weight for name in (*vectors, "step", "total")})
        m.d.comb += [amplitudes.en.eq(self.advance), amplitudes.addr.eq(lost.slot)]
        constant = weighted.area.shift_left(grid.WEIGHT_FRACTION + 1) >> settings.step_drop
        rounded = weighted.then(
            **{
                n: round_off(getattr(weighted, n), grid.WEIGHT_FRACTION)[: p.table_bits].as_signed()
                for n in (*vectors, "step")
            },
            **{f"amplitude_{k}": amplitude for k, amplitude in enumerate(amplitudes.data)},
            total=round_off(weighted.total, grid.WEIGHT_FRACTION),
            area=constant[: p.table_bits + 1],
        )
        multiplied = rounded.then(
            **{
                f"product_{k}": getattr(rounded, name) * getattr(rounded, f"amplitude_{k}")
                for k, name in enumerate(vectors)
            },
            baseline=(rounded.step + (rounded.area + 1)[1:])[: p.table_bits],
            columns=Cat(getattr(rounded, name) for name in vectors),
        )
        tails = Signal(signed(p.table_bits + p.amplitude_bits + (p.tails * p.basis_vectors).bit_length()))
        with m.If(self.advance & multiplied.valid):
            with m.If(multiplied.finish):
                m.d.sync += tails.eq(0)
            with m.Elif(multiplied.slot < p.tails):
                m.d.sync += tails.eq(tails + sum(getattr(multiplied, f"product_{k}") for k in range(p.basis_vectors)))
        summed = multiplied.then(tails=tails)
        shifted = summed.then(halves=(summed.tails << 1) >> settings.basis_shift)
        done = shifted.then(
            residual=shifted.total - round_off(shifted.halves, 1), sends=shifted.finish & ~shifted.primer
        )

        # Pulse steps go on while the row before waits to be taken.
        columns = [Signal(p.table_bits * p.basis_vectors, name=f"columns_{j}") for j in range(p.pulses)]
        sending = wire(m, done.valid & done.sends, "sending")
        m.d.comb += self.advance.eq(~sending | ~block.rows.valid | block.rows.ready)
        with m.If(block.rows.ready):
            m.d.sync += block.rows.valid.eq(0)
        with m.If(sending & self.advance):
            m.d.comb += self.saturated.eq(overflows(done.residual, p.residual_bits))
            m.d.sync += [
                block.rows.valid.eq(1),
                row.columns.eq(Cat(done.baseline, columns)),
                row.data.eq(saturate(done.residual, p.residual_bits)),
                row.used.eq(done.used),
                row.carried.eq(done.carried),
                row.last.eq(done.last),
                Cat(columns).eq(0),
            ]
        for index, column in enumerate(columns):
            with m.If(done.valid & done.pulse & (done.slot == p.tails + index)):
                m.d.sync += column.eq(done.columns)
        self.finished = wire(m, sending & self.advance & done.last, "finished")
        pipeline.finish()
