"""The arithmetic behind `hdl.columns`: look up, multiply, add up and send, one step a cycle."""

from itertools import pairwise
from typing import Any

from amaranth.hdl import Cat, Module, Mux, Signal, signed
from amaranth.lib import data

from .arithmetic import datum, overflows, round_off, saturate, wire
from .block import Block
from .storage import Table, configured


class RowPipeline:
    """Adds its logic to `block`, whose `samples` it reads and whose `rows` it drives.

    A `pulse` step adds a tail to the row, or fills a new pulse's columns. A `finish` step adds the sample and the
    baseline column, and sends the row. Steps are taken only while `advance` is high.
    """

    def __init__(self, m: Module, block: Block, settings: Any, amplitudes: Any) -> None:
        p, row = block.parameters, block.rows.payload
        step = data.StructLayout(
            {
                "pulse": 1,
                "finish": 1,
                "last": 1,
                "slot": range(p.tails + p.pulses + 1),
                "used": range(p.columns + 1),
                "lag": range(p.template_length),
                "age": p.span_bits + 1,
                "sample": signed(p.whitened_bits),
                "basis": data.ArrayLayout(signed(p.table_bits), p.basis_vectors),
                "baseline": p.table_bits,
            }
        )
        names = ("issued", "addressed", "looked_up", "fetched", "multiplied", "summed", "shifted")
        issued, addressed, _, fetched, multiplied, _, shifted = stages = [datum(step, n) for n in names]
        self.pulse, self.finish, self.last = issued.pulse, issued.finish, issued.last
        self.slot, self.used, self.lag, self.age = issued.slot, issued.used, issued.lag, issued.age
        self.advance = wire(m, ~block.rows.valid | block.rows.ready, "advance")
        self.saturated = Signal(name="saturated")

        def look_up(name: str, index: Any) -> Any:
            table = configured(m, block, name, Table(p, name))
            m.d.comb += [table.load.eq(self.advance), table.channel.eq(block.summaries.payload.channel)]
            m.d.comb += table.index.eq(index)
            return table.word

        basis = [look_up(f"basis_{k}", addressed.lag) for k in range(p.basis_vectors)]
        baseline = look_up("step", addressed.age)
        m.d.comb += [
            issued.sample.eq(block.samples.payload.value),
            amplitudes.addr.eq(addressed.slot),
            amplitudes.en.eq(self.advance),
        ]

        weights, product_bits = datum(amplitudes.data.shape(), "weights"), p.table_bits + p.amplitude_bits
        products = [datum(signed(product_bits), f"product_{k}") for k in range(p.basis_vectors)]
        tails = Signal(signed(product_bits + (p.tails * p.basis_vectors).bit_length()))
        total, halves = datum(tails.shape(), "total"), datum(signed(len(tails) + 1), "halves")
        columns = [Signal(p.table_bits * p.basis_vectors, name=f"columns_{j}") for j in range(p.pulses)]
        residual = wire(m, shifted.sample - round_off(halves, 1), "residual")
        with m.If(self.advance):
            m.d.sync += [later.eq(earlier) for earlier, later in pairwise(stages)]
            m.d.sync += [
                addressed.age.eq(Mux(issued.age < settings.length, issued.age, settings.length - 1)),
                fetched.basis.eq(Cat(basis)),
                fetched.baseline.eq(baseline),
                weights.eq(amplitudes.data),
                *(product.eq(fetched.basis[k] * weights[k]) for k, product in enumerate(products)),
                total.eq(tails),
                halves.eq((total << 1) >> settings.basis_shift),
                block.rows.valid.eq(shifted.finish),
            ]
            with m.If(multiplied.finish):
                m.d.sync += tails.eq(0)
            with m.Elif(multiplied.pulse & (multiplied.slot < p.tails)):
                m.d.sync += tails.eq(tails + sum(products))
            with m.If(shifted.finish):
                m.d.comb += self.saturated.eq(overflows(residual, p.residual_bits))
                m.d.sync += [
                    row.columns.eq(Cat(shifted.baseline, columns)),
                    row.data.eq(saturate(residual, p.residual_bits)),
                    row.used.eq(shifted.used),
                    row.last.eq(shifted.last),
                    Cat(columns).eq(0),
                ]
            for index, column in enumerate(columns):
                with m.If(shifted.pulse & (shifted.slot == p.tails + index)):
                    m.d.sync += column.eq(shifted.basis)
