"""Sums the normal equations, and scales them for the solver."""

from itertools import pairwise

from amaranth.hdl import Array, Cat, Module, Mux, Signal, Value, signed
from amaranth.lib import stream

from ...model.spec.parameters import Parameters
from ..lib.arithmetic import EXPONENT, data_reg, magnitude_bits, rescale, wire
from ..lib.block import Block, sink, source, taken
from ..lib.payloads import Payloads
from ..lib.storage import ram


class Accumulator(Block):
    """Sums a window's `bins` exactly into the normal equations `[A | b]`.

    After the last bin it sends on `scales` the power of two by which it divides each column, and then the scaled matrix
    on `elements`, row by row and one element a cycle. It takes no bins meanwhile.

    Each column of `[A | b]` has one multiplier and one small memory. A bin takes one cycle for each column that it
    uses, in which that column's value goes to every multiplier, and also out on `terms` for the χ² test. `used` must
    not fall within a window.
    """

    bins: stream.Interface
    terms: stream.Interface
    scales: stream.Interface
    elements: stream.Interface

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        ports = {
            "bins": sink(payloads.bin),
            "terms": source(payloads.term),
            "scales": source(payloads.scales),
            "elements": source(payloads.element),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p = Module(), self.parameters
        current, term, scales = self.bins.payload, self.terms.payload, self.scales.payload
        index = range(p.columns + 1)
        # `row` and `column` point into the matrix, and `size` counts the rows that this window has touched.
        row, column, size = Signal(index), Signal(index), Signal(index)
        m.d.comb += [term.value.eq(current.columns[row]), term.bin_end.eq(row + 1 == current.used)]
        m.d.comb += [term[name].eq(current[name]) for name in ("data", "used", "carried", "last")]

        # Multiply, then add. A row of the matrix that this window has not touched yet counts as zero.
        summing, broadcast = wire(m, taken(self.terms), "summing"), Signal(signed(p.table_bits))
        multiplying, multiplied_row, multiplied_new = Signal(), Signal(index), Signal()
        adding, added_row, added_new = Signal(), Signal(index), Signal()
        m.d.sync += [
            multiplying.eq(summing),
            multiplied_row.eq(row),
            multiplied_new.eq(row == size),
            broadcast.eq(term.value),
            adding.eq(multiplying),
            # This address goes to every memory, so it comes straight from a register, and follows `row` a cycle late.
            added_row.eq(Mux(multiplying, multiplied_row, row)),
            added_new.eq(multiplied_new),
        ]
        sums: list[Value] = []
        for j, value in enumerate([*current.columns, current.data]):
            own = data_reg(value.shape(), f"own_{j}")
            product = data_reg(signed(len(value) + p.table_bits), f"product_{j}")
            bits = p.sum_bits - p.residual_bits + len(value)
            write_port, read_port = ram(m, f"sums_{j}", signed(bits), p.columns, domain="comb")
            m.d.sync += [own.eq(value), product.eq(own * broadcast)]
            m.d.comb += [
                read_port.addr.eq(added_row),
                write_port.addr.eq(added_row),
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
        pending, row_exponent, column_exponent = Signal(4), Signal(6), Signal(6)
        unscaled, power = data_reg(value.shape(), "chosen"), Signal(EXPONENT)
        scaled = rescale(m, unscaled, power, p.solver_fraction, advance)
        with m.If(advance):
            m.d.sync += [
                Cat(pending, self.elements.valid).eq(pending << 1),
                row_exponent.eq(scales.exponents[row]),
                column_exponent.eq(Mux(is_data, scales.data, scales.exponents[column])),
                unscaled.eq(value),
                power.eq(p.solver_fraction - row_exponent - column_exponent),
                *(after.eq(before) for before, after in pairwise([fetched, *later, self.elements.payload])),
                self.elements.payload.value.eq(scaled),
            ]

        with m.FSM():
            with m.State("sum"):
                m.d.comb += [self.terms.valid.eq(self.bins.valid), self.bins.ready.eq(self.terms.ready & term.bin_end)]
                with m.If(summing):
                    m.d.sync += row.eq(Mux(self.bins.ready, 0, row + 1))
                    with m.If(row == size):
                        m.d.sync += size.eq(size + 1)
                with m.If(taken(self.bins) & current.last):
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
                m.d.sync += [scales.exponents[row].eq(exponent), exponent.eq(width + p.data_headroom - exponent)]
                m.d.sync += [row.eq(row + 1), column.eq(row + 1)]
                m.next = "scale data"
            with m.State("scale data"):
                with m.If(exponent > scales.data):
                    m.d.sync += scales.data.eq(exponent)
                m.next = "read diagonal"
                with m.If(is_data):
                    m.next = "send scales"
            with m.State("send scales"):
                m.d.comb += self.scales.valid.eq(1)
                m.d.sync += [row.eq(0), column.eq(0)]
                with m.If(self.scales.ready):
                    m.next = "turn to row"
            with m.State("turn to row"):
                m.next = "send row"
            with m.State("send row"):
                with m.If(advance):
                    m.d.sync += [
                        pending[0].eq(1),
                        value.eq(selected),
                        fetched.pivots.eq(size),
                        fetched.row_end.eq(is_data),
                        fetched.last.eq(is_data & (row + 1 == size)),
                        column.eq(Mux(is_data, 0, column + 1)),
                        row.eq(row + is_data),
                    ]
                    with m.If(is_data & (row + 1 == size)):
                        m.next = "finish"
                    with m.Elif(is_data):
                        m.next = "turn to row"
            with m.State("finish"):
                with m.If(advance):
                    m.d.sync += [row.eq(0), size.eq(0)]
                    m.next = "sum"
        return m
