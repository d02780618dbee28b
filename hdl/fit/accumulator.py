"""Sums the normal equations, and scales them for the solver."""

from itertools import pairwise
from typing import Any

from amaranth.hdl import Array, Cat, Module, Mux, Signal, signed

from ...model.spec.parameters import Parameters
from ..lib.arithmetic import datum, magnitude_bits, rescale, wire
from ..lib.block import EXPONENT, Block, Payloads, sink, source, taken
from ..lib.storage import ram


class Accumulator(Block):
    """After a window's last row, sends its exponents on `scales` and then `[A | b]`, row by row, on `elements`.

    One multiplier and one small memory hold each column of `[A | b]`. A row of the window takes one cycle for each
    column that it uses, in which that column's value goes to every multiplier. `used` must not fall within a window.
    It also goes out on `terms`. The sums are exact. No rows are taken while the matrix is being sent, at one element a
    cycle.
    """

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        super().__init__(
            parameters,
            {
                "rows": sink(payloads.row),
                "terms": source(payloads.term),
                "scales": source(payloads.scales),
                "elements": source(payloads.element),
            },
        )

    def elaborate(self, platform: Any) -> Module:
        m, p = Module(), self.parameters
        row, term, scales = self.rows.payload, self.terms.payload, self.scales.payload
        index = range(p.columns + 1)
        line, column, size = Signal(index), Signal(index), Signal(index)
        m.d.comb += [term.value.eq(row.columns[line]), term.row_end.eq(line + 1 == row.used)]
        m.d.comb += [term[name].eq(row[name]) for name in ("data", "used", "carried", "last")]

        # Multiply, then add. A line of the matrix that this window has not touched yet counts as zero.
        summing, broadcast = wire(m, taken(self.terms), "summing"), Signal(signed(p.table_bits))
        multiplying, multiplied_line, multiplied_new = Signal(), Signal(index), Signal()
        adding, added_line, added_new = Signal(), Signal(index), Signal()
        m.d.sync += [
            multiplying.eq(summing),
            multiplied_line.eq(line),
            multiplied_new.eq(line == size),
            broadcast.eq(term.value),
            adding.eq(multiplying),
            # Every memory hangs on this address, so it comes straight from a register, and follows `line` a cycle late.
            added_line.eq(Mux(multiplying, multiplied_line, line)),
            added_new.eq(multiplied_new),
        ]
        sums = []
        for j, value in enumerate([*row.columns, row.data]):
            own, product = datum(value.shape(), f"own_{j}"), datum(signed(len(value) + p.table_bits), f"product_{j}")
            bits = p.sum_bits - p.residual_bits + len(value)
            write_port, read_port = ram(m, f"sums_{j}", signed(bits), p.columns, domain="comb")
            m.d.sync += [own.eq(value), product.eq(own * broadcast)]
            m.d.comb += [
                read_port.addr.eq(added_line),
                write_port.addr.eq(added_line),
                write_port.en.eq(adding),
                write_port.data.eq(Mux(added_new, 0, read_port.data) + product),
            ]
            sums.append(read_port.data)

        # Read out. `column` equal to `size` stands for b.
        is_data = wire(m, column == size, "is_data")
        value, exponent = Signal(signed(p.sum_bits)), Signal(EXPONENT)
        selected = wire(m, Mux(is_data, sums[-1], Array(sums[:-1])[column]), "selected")
        width, advance = Signal(range(p.sum_bits)), wire(m, ~self.elements.valid | self.elements.ready, "advance")
        m.d.sync += width.eq(magnitude_bits(m, value))
        fetched, *later = (Signal.like(self.elements.payload, name=f"stage_{n}") for n in range(4))
        pending, line_exponent, column_exponent = Signal(4), Signal(6), Signal(6)
        unscaled, power = datum(value.shape(), "chosen"), Signal(EXPONENT)
        scaled = rescale(m, unscaled, power, p.solver_fraction, advance)
        with m.If(advance):
            m.d.sync += [
                Cat(pending, self.elements.valid).eq(pending << 1),
                line_exponent.eq(scales.exponents[line]),
                column_exponent.eq(Mux(is_data, scales.data, scales.exponents[column])),
                unscaled.eq(value),
                power.eq(p.solver_fraction - line_exponent - column_exponent),
                *(after.eq(before) for before, after in pairwise([fetched, *later, self.elements.payload])),
                self.elements.payload.value.eq(scaled),
            ]

        with m.FSM():
            with m.State("sum"):
                m.d.comb += [self.terms.valid.eq(self.rows.valid), self.rows.ready.eq(self.terms.ready & term.row_end)]
                with m.If(summing):
                    m.d.sync += line.eq(Mux(self.rows.ready, 0, line + 1))
                    with m.If(line == size):
                        m.d.sync += size.eq(size + 1)
                with m.If(taken(self.rows) & row.last):
                    m.next = "drain"
            with m.State("drain"):
                m.d.sync += [column.eq(0), scales.eq(0), scales.data.eq(p.data_headroom)]
                with m.If(~multiplying):
                    m.next = "read diagonal"
            with m.State("read diagonal"):
                m.d.sync += [value.eq(selected), column.eq(size)]
                m.next = "read data"
            with m.State("read data"):
                m.d.sync += value.eq(selected)
                m.next = "scale column"
            with m.State("scale column"):
                m.d.sync += exponent.eq((width + 1) >> 1)
                m.next = "measure data"
            with m.State("measure data"):
                m.d.sync += [scales.exponents[line].eq(exponent), exponent.eq(width + p.data_headroom - exponent)]
                m.d.sync += [line.eq(line + 1), column.eq(line + 1)]
                m.next = "scale data"
            with m.State("scale data"):
                with m.If(exponent > scales.data):
                    m.d.sync += scales.data.eq(exponent)
                m.next = "read diagonal"
                with m.If(is_data):
                    m.next = "send scales"
            with m.State("send scales"):
                m.d.comb += self.scales.valid.eq(1)
                m.d.sync += [line.eq(0), column.eq(0)]
                with m.If(self.scales.ready):
                    m.next = "turn to line"
            with m.State("turn to line"):
                m.next = "send line"
            with m.State("send line"):
                with m.If(advance):
                    m.d.sync += [
                        pending[0].eq(1),
                        value.eq(selected),
                        fetched.pivots.eq(size),
                        fetched.row_end.eq(is_data),
                        fetched.last.eq(is_data & (line + 1 == size)),
                        column.eq(Mux(is_data, 0, column + 1)),
                        line.eq(line + is_data),
                    ]
                    with m.If(is_data & (line + 1 == size)):
                        m.next = "finish"
                    with m.Elif(is_data):
                        m.next = "turn to line"
            with m.State("finish"):
                with m.If(advance):
                    m.d.sync += [line.eq(0), size.eq(0)]
                    m.next = "sum"
        return m
