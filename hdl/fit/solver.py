"""The systolic solver: a ring of identical cells, each doing one step of `model.fixed.fit.solver`."""

from itertools import pairwise

from amaranth.hdl import Module, Mux, Signal, Value, signed
from amaranth.lib import data, fifo, stream, wiring
from amaranth.lib.memory import WritePort

from ...model.spec.parameters import Parameters
from ..lib.arithmetic import Divider, data_reg, overflows, round_off, saturate, wire
from ..lib.block import Block, sink, source, taken
from ..lib.payloads import Payloads
from ..lib.storage import ram


class Cell(Block):
    """Eliminates the first column of the matrix that streams through it, row by row.

    It keeps the first row, divided by the pivot; subtracts a multiple of that from each later row; and sends the kept
    row last. A matrix with no pivots left passes unchanged. The cell does not know its place in the array, and no
    signal, not even `ready`, crosses it without a register. A singular pivot or a saturated word sets `failed`;
    neither changes the number of elements, so nothing downstream waits.

    A row of n elements takes n + 1 cycles, and the pivot's reciprocal up to 50.
    """

    i: stream.Interface
    o: stream.Interface

    def __init__(self, parameters: Parameters) -> None:
        element = Payloads(parameters).element
        super().__init__(parameters, {"i": sink(element), "o": source(element)})

    def elaborate(self, platform: object) -> Module:
        m, p = Module(), self.parameters
        word, fraction, element = signed(p.solver_bits), p.solver_fraction, self.i.payload
        m.submodules.divider = divider = Divider(p, p.solver_bits - 1, fraction + 1)
        kept_write, kept_read = ram(m, "pivot_row", word, p.columns + 1, domain="comb")

        # Every operation is `element.value - factor × operand`, and is either kept or sent.
        operation = data.StructLayout(
            {"valid": 1, "keep": 1, "column": range(p.columns + 1), "element": element.shape()}
        )
        issued = Signal(operation)
        factor, operand = data_reg(word, "factor"), Signal(word)
        advance, busy = self._datapath(m, issued, factor, operand, kept_write)

        column, final_column = Signal(range(p.columns + 1)), Signal(range(p.columns + 1))
        pivot, shift = data_reg(word, "pivot"), Signal(range(p.pivot_floor_bits + 1))
        pivots, final_row, failed = Signal.like(element.pivots, name="pivots"), Signal(), Signal()
        identity = 1 << (fraction - p.inverse_headroom)
        first_row_value = Signal(word)
        shifted = wire(m, first_row_value << shift, "shifted")
        m.d.comb += [
            kept_read.addr.eq(column),
            operand.eq(kept_read.data),
            first_row_value.eq(element.value),
            issued.column.eq(column),
            issued.element.pivots.eq(pivots),
            issued.element.failed.eq(failed),
            divider.dividend.eq(1 << 2 * fraction),
            divider.divisor.eq(pivot),
        ]
        with m.If(issued.valid & advance):
            m.d.sync += column.eq(column + 1)
        with m.If(taken(self.i) & element.failed):
            m.d.sync += failed.eq(1)

        def keep() -> None:
            m.d.comb += [issued.keep.eq(1), operand.eq(saturate(shifted, p.solver_bits))]
            with m.If(issued.valid & overflows(shifted, p.solver_bits)):
                m.d.sync += failed.eq(1)

        def stream_row(then: str) -> None:
            m.d.comb += [issued.valid.eq(self.i.valid), self.i.ready.eq(advance)]
            m.d.sync += final_row.eq(element.last)
            with m.If(taken(self.i) & element.row_end):
                m.next = then

        with m.FSM():
            with m.State("pivot"):
                m.d.sync += [pivot.eq(element.value), shift.eq(0), column.eq(0), pivots.eq(element.pivots - 1)]
                m.d.sync += failed.eq(element.failed)
                with m.If(element.pivots == 0):
                    m.d.comb += [issued.valid.eq(self.i.valid), issued.element.eq(element), operand.eq(0)]
                m.d.comb += self.i.ready.eq(advance)
                with m.If(taken(self.i) & (element.pivots != 0)):
                    m.next = "normalise"
            with m.State("normalise"):
                with m.If(pivot < 1 << (fraction - p.pivot_floor_bits)):
                    m.d.sync += [factor.eq(0), failed.eq(1)]
                    m.next = "first row"
                with m.Elif(pivot[fraction:] == 0):
                    m.d.sync += [pivot.eq(pivot << 1), shift.eq(shift + 1)]
                with m.Else():
                    m.d.comb += divider.start.eq(1)
                    m.next = "divide"
            with m.State("divide"):
                m.d.sync += factor.eq(-divider.quotient)
                with m.If(~divider.busy):
                    m.next = "first row"
            with m.State("first row"):
                keep()
                stream_row(then="first row's identity")
            with m.State("first row's identity"):
                keep()
                m.d.comb += [issued.valid.eq(1), first_row_value.eq(identity)]
                m.d.sync += final_column.eq(column)
                with m.If(advance):
                    m.next = "settle"
            with m.State("settle"):
                with m.If(~busy):
                    m.next = "factor"
            with m.State("factor"):
                m.d.comb += self.i.ready.eq(~final_row)
                m.d.sync += [column.eq(0), factor.eq(Mux(final_row, -(1 << fraction), element.value))]
                with m.If(final_row):
                    m.next = "kept row"
                with m.Elif(self.i.valid):
                    m.next = "row"
            with m.State("row"):
                m.d.comb += issued.element.value.eq(element.value)
                stream_row(then="row's identity")
            with m.State("row's identity"):
                m.d.comb += [issued.valid.eq(1), issued.element.row_end.eq(1)]
                with m.If(advance):
                    m.next = "factor"
            with m.State("kept row"):
                done = column == final_column
                m.d.comb += [issued.valid.eq(1), issued.element.row_end.eq(done), issued.element.last.eq(done)]
                with m.If(advance & done):
                    m.next = "pivot"
        return m

    def _datapath(
        self, m: Module, issued: data.View, factor: Value, operand: Value, kept: WritePort
    ) -> tuple[Value, Value]:
        """Multiply and subtract in four stages. Returns whether they move in this cycle, and whether any is in use."""
        p, half = self.parameters, self.parameters.solver_bits // 2
        loaded, multiplied, rounded = (data_reg(issued.shape(), name) for name in ("loaded", "multiplied", "rounded"))
        a, b = data_reg(factor.shape(), "a"), data_reg(operand.shape(), "b")
        # Two partial products fit DSP blocks, and a simulator's 64-bit words, better than one whole one.
        high, low = (
            data_reg(signed(2 * p.solver_bits - half), "high"),
            data_reg(signed(p.solver_bits + half + 1), "low"),
        )
        product = data_reg(signed(2 * p.solver_bits - p.solver_fraction + 1), "product")
        difference = wire(m, rounded.element.value - product, "difference")
        overflowed, saturated = Signal(), wire(m, overflows(difference, p.solver_bits), "saturated")

        # The spare register catches the element that is on its way when the next cell stalls.
        result, spare_valid = Signal.like(self.o.payload, name="result"), Signal()
        spare, offered = data_reg(result.shape(), "spare"), data_reg(result.shape(), "offered")
        advance = ~spare_valid
        sending = rounded.valid & ~rounded.keep & advance
        m.d.comb += [
            self.o.payload.eq(offered),
            result.eq(rounded.element),
            result.value.eq(saturate(difference, p.solver_bits)),
            result.failed.eq(rounded.element.failed | overflowed | saturated),
            kept.en.eq(rounded.valid & rounded.keep & advance),
            kept.addr.eq(rounded.column),
            kept.data.eq(result.value),
        ]
        with m.If(advance):
            m.d.sync += [
                loaded.eq(issued),
                a.eq(factor),
                b.eq(operand),
                multiplied.eq(loaded),
                high.eq(a * b[half:].as_signed()),
                low.eq(a * b[:half]),
                rounded.eq(multiplied),
                product.eq(round_off(high + low.shift_right(half), p.solver_fraction - half)),
            ]
            with m.If(rounded.valid):
                m.d.sync += overflowed.eq((overflowed | saturated) & ~rounded.element.last)
        with m.If(~self.o.valid | self.o.ready):
            m.d.sync += [self.o.valid.eq(sending | spare_valid), offered.eq(Mux(spare_valid, spare, result))]
            m.d.sync += spare_valid.eq(0)
        with m.Elif(sending):
            m.d.sync += [spare.eq(result), spare_valid.eq(1)]
        return advance, loaded.valid | multiplied.valid | rounded.valid


class Solver(Block):
    """Turns `[A | b]` into `[x | A⁻¹]`, for any size up to `parameters.columns`. Matrices can follow each other.

    A matrix with more rows than there are cells goes round again, through a FIFO that holds all of it.
    """

    i: stream.Interface
    o: stream.Interface

    def __init__(self, parameters: Parameters) -> None:
        element = Payloads(parameters).element
        super().__init__(parameters, {"i": sink(element), "o": source(element)})

    def elaborate(self, platform: object) -> Module:
        m, p = Module(), self.parameters
        cells = [Cell(p) for _ in range(min(p.cells, p.columns))]
        for index, cell in enumerate(cells):
            m.submodules[f"cell_{index}"] = cell
        for left, right in pairwise(cells):
            wiring.connect(m, left.o, right.i)
        first, last, layout = cells[0].i, cells[-1].o, self.i.payload.shape()
        m.submodules.loop = loop = fifo.SyncFIFOBuffered(width=layout.size, depth=p.columns * (p.columns + 1))

        # A new matrix enters only behind the last lap of the one before, so they stay in order and the FIFO has room.
        again, entering = Signal(), data_reg(layout, "entering")
        room, offered = ~first.valid | first.ready, Signal(layout)
        offering = Mux(again, loop.r_rdy, self.i.valid)
        m.d.comb += [
            offered.eq(Mux(again, loop.r_data, self.i.payload)),
            self.i.ready.eq(room & ~again),
            loop.r_en.eq(room & again),
            first.payload.eq(entering),
        ]
        with m.If(room):
            m.d.sync += [first.valid.eq(offering), entering.eq(offered)]
            with m.If(offering & offered.last):
                m.d.sync += again.eq(offered.pivots > len(cells))

        solved = last.payload.pivots == 0
        m.d.comb += [
            self.o.payload.eq(last.payload),
            self.o.valid.eq(last.valid & solved),
            loop.w_data.eq(last.payload),
            loop.w_en.eq(last.valid & ~solved),
            last.ready.eq(self.o.ready | ~solved),
        ]
        return m
