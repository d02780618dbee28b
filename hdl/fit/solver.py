"""The systolic solver: a ring of identical cells, each doing one step of `model.fixed.fit.solver`."""

from itertools import pairwise

from amaranth.hdl import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import data, stream, wiring

from ...model.spec.parameters import Parameters
from ..lib.arithmetic import data_reg, delayed, overflows, saturate, subtract_rounded, wire
from ..lib.block import Block, sink, source, taken
from ..lib.fifo import Fifo, fifo_to
from ..lib.memory import ram, suits_blocks
from ..lib.payloads import Payloads
from ..lib.pipeline import entrance, fields
from ..lib.products import Product, multiply
from ..lib.serial import Divider


class Cell(Block):
    """Eliminates the first column of the matrix that streams through it, row by row.

    It keeps the first row, divided by the pivot; subtracts a multiple of that from each later row; and sends the kept
    row last. A matrix with no pivots left passes unchanged. The cell does not know its place in the array, and no
    signal, not even `ready`, crosses it without a register. A singular pivot or a saturated word sets `failed`;
    neither changes the number of elements, so nothing downstream waits.

    The pivot is doubled until it is at least 1. While its reciprocal is found, the multiplier doubles the kept row as
    often. That takes about 50 cycles, and then a row of n elements takes n + 1.
    """

    i: stream.Interface
    o: stream.Interface

    def __init__(self, parameters: Parameters) -> None:
        element = Payloads(parameters).element
        super().__init__(parameters, {"i": sink(element), "o": source(element)})

    def elaborate(self, platform: object) -> Module:
        m, p, element = Module(), self.parameters, self.i.payload
        # An operation is a value less `factor` times the kept element in `column`. Its result is kept or sent.
        marks = ("valid", "keep", "takes", "identity", "multiplies", "row_end", "last", "failed")
        layout = dict.fromkeys(marks, 1) | {"pivots": element.pivots.shape(), "column": range(p.columns + 1)}
        step, factor = Signal(data.StructLayout(layout), name="step"), data_reg(signed(p.solver_bits), "factor")
        next_column = Signal.like(step.column, name="next_column")
        room, busy = self._datapath(m, step, factor, next_column)
        starting, most = Signal(name="starting"), p.solver_integer - 1
        doublings, normalised, singular, divider = self._reciprocal(m, starting)
        column = delayed(m, next_column, "column")
        final_column = data_reg(len(column), "final_column")
        pivots, final_row, failed = (
            data_reg(len(step.pivots), "pivots"),
            data_reg(1, "final_row"),
            data_reg(1, "failed"),
        )
        undoubled, divided = data_reg(len(doublings), "undoubled"), data_reg(1, "divided")
        m.d.comb += [step.column.eq(column), step.pivots.eq(pivots), step.failed.eq(failed | singular)]
        m.d.comb += next_column.eq(column + step.valid)
        with m.If(taken(self.i) & element.failed):
            m.d.sync += failed.eq(1)

        def minus_power_of_two(power: Value | int) -> Value:
            return Cat(Const(0, p.solver_fraction), *(power <= bit for bit in range(most)), 1)

        def take_row(then: str) -> None:
            m.d.comb += [step.valid.eq(self.i.valid & room), self.i.ready.eq(room), step.takes.eq(1)]
            m.d.sync += final_row.eq(element.last)
            with m.If(taken(self.i) & element.row_end):
                m.next = then

        with m.FSM():
            with m.State("pivot"):
                m.d.comb += next_column.eq(0)
                m.d.sync += [pivots.eq(element.pivots - 1), failed.eq(element.failed), divided.eq(0)]
                m.d.comb += [self.i.ready.eq(room), step.takes.eq(1), starting.eq(taken(self.i) & element.pivots.any())]
                m.d.comb += [step[name].eq(element[name]) for name in ("row_end", "last", "failed", "pivots")]
                m.d.comb += step.valid.eq(taken(self.i) & ~element.pivots.any())
                with m.If(starting):
                    m.next = "first row"
            with m.State("first row"):
                m.d.comb += step.keep.eq(1)
                take_row(then="first row's identity")
            with m.State("first row's identity"):
                m.d.comb += [step.valid.eq(1), step.keep.eq(1), step.identity.eq(1)]
                m.d.sync += final_column.eq(column)
                m.next = "normalise"
            with m.State("normalise"):
                m.d.sync += undoubled.eq(doublings)
                with m.If(normalised):
                    m.next = "settle"
            with m.State("settle"), m.If(~busy):
                m.d.comb += next_column.eq(0)
                with m.If(divided):
                    m.next = "factor"
                with m.Elif(undoubled.any()):
                    m.d.sync += factor.eq(minus_power_of_two(undoubled))
                    m.d.sync += undoubled.eq(Mux(undoubled > most, undoubled - most, 0))
                    m.next = "scale"
                with m.Elif(~divider.busy):
                    m.d.sync += [factor.eq(Mux(singular, 0, -divider.quotient)), divided.eq(1)]
                    m.next = "scale"
            with m.State("scale"):
                m.d.comb += [step.valid.eq(1), step.keep.eq(1), step.multiplies.eq(1)]
                with m.If(column == final_column):
                    m.next = "settle"
            with m.State("factor"):
                m.d.comb += self.i.ready.eq(~final_row)
                m.d.comb += next_column.eq(0)
                m.d.sync += factor.eq(Mux(final_row, minus_power_of_two(0), element.value))
                with m.If(final_row):
                    m.next = "kept row"
                with m.Elif(self.i.valid):
                    m.next = "row"
            with m.State("row"):
                m.d.comb += step.multiplies.eq(1)
                take_row(then="row's identity")
            with m.State("row's identity"), m.If(room):
                m.d.comb += [step.valid.eq(1), step.multiplies.eq(1), step.row_end.eq(1)]
                m.next = "factor"
            with m.State("kept row"), m.If(room):
                done = column == final_column
                m.d.comb += [step.valid.eq(1), step.multiplies.eq(1), step.row_end.eq(done), step.last.eq(done)]
                with m.If(done):
                    m.next = "pivot"
        return m

    def _reciprocal(self, m: Module, start: Value) -> tuple[Value, Value, Value, Divider]:
        """At `start` take the pivot from `i`, double it until it is at least 1, and then divide 1 by it.

        Returns the doublings, whether they are over, whether the pivot is too small to use, and the divider.
        """
        p, fraction, value = self.parameters, self.parameters.solver_fraction, self.i.payload.value
        m.submodules.divider = divider = Divider(p, p.solver_bits - 1, fraction + 1)
        pivot, doublings = data_reg(p.solver_bits - 1, "pivot"), data_reg(range(p.pivot_floor_bits + 1), "doublings")
        doubling, singular = Signal(name="doubling"), data_reg(1, "singular")
        m.d.comb += [divider.dividend.eq(1 << 2 * fraction), divider.divisor.eq(pivot), divider.steps.eq(fraction + 1)]
        with m.If(~doubling):
            m.d.sync += pivot.eq(value)
        with m.Else():
            m.d.sync += pivot[: fraction + 1].eq(pivot << 1)
            with m.If(singular | pivot[fraction:].any()):
                m.d.comb += divider.start.eq(1)
                m.d.sync += doubling.eq(0)
            with m.Else():
                m.d.sync += doublings.eq(doublings + 1)
        with m.If(start):
            too_small = value[-1] | ~value[fraction - p.pivot_floor_bits :].any()
            m.d.sync += [doubling.eq(1), doublings.eq(0), singular.eq(too_small)]
        return doublings, ~doubling, singular, divider

    def _datapath(self, m: Module, step: data.View, factor: Value, next_column: Value) -> tuple[Value, Value]:
        """Carry out each `step`, without stalling. Returns whether a result has room, and whether any is due."""
        p, passed = self.parameters, ("keep", "column", "row_end", "last", "failed", "pivots")
        in_blocks = suits_blocks(p, p.solver_bits, p.columns + 1)
        write, read = ram(m, "kept_row", signed(p.solver_bits), p.columns + 1, in_blocks=in_blocks)
        place, value = p.solver_fraction - p.inverse_headroom, Mux(step.takes, self.i.payload.value, 0)
        entered = entrance(m, p, "cell", Const(1), **fields(step))
        loaded = entered.then(
            passed,
            value=Cat(value[:place], value[place] | step.identity, value[place + 1 :]).as_signed(),
            factor=Mux(step.multiplies, factor, 0),
            kept=Mux(step.multiplies, read.data, 0),
        )
        multiplied = multiply(
            loaded, (*passed, "value"), p.shallow, product=[Product(loaded["factor"], loaded["kept"])]
        )
        less = multiplied.then(
            passed, value=subtract_rounded(multiplied["value"], multiplied["product"], p.solver_fraction)
        )
        overflowed, saturated = Signal(name="overflowed"), wire(m, overflows(less["value"], p.solver_bits), "saturated")
        with m.If(less.valid):
            m.d.sync += overflowed.eq((overflowed | saturated) & ~less["last"])
        done = less.then(
            passed, value=saturate(less["value"], p.solver_bits), failed=less["failed"] | overflowed | saturated
        )
        results = fifo_to(m, self, "o", 16, slack=done.depth)
        done.branch("result", ~done["keep"]).send(results.i)
        m.d.comb += [write.en.eq(done.valid & done["keep"]), write.addr.eq(done["column"])]
        m.d.comb += [write.data.eq(done["value"]), read.addr.eq(next_column)]
        return results.i.ready, Cat(stage.valid for stage in less.since(entered)).any()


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
        if len(cells) == p.columns:
            wiring.connect(m, wiring.flipped(self.i), first)
            wiring.connect(m, last, wiring.flipped(self.o))
            return m
        m.submodules.loop = loop = Fifo(p, layout, p.columns * (p.columns + 1))

        # A new matrix enters only behind the last lap of the one before, so they stay in order and the FIFO has room.
        again = Signal()
        entering = data_reg(layout, "entering")
        room = ~first.valid | first.ready
        offered = Signal(layout)
        offering = Mux(again, loop.o.valid, self.i.valid)
        m.d.comb += [
            offered.eq(Mux(again, loop.o.payload, self.i.payload)),
            self.i.ready.eq(room & ~again),
            loop.o.ready.eq(room & again),
            first.payload.eq(entering),
        ]
        with m.If(room):
            m.d.sync += [first.valid.eq(offering), entering.eq(offered)]
            with m.If(offering & offered.last):
                m.d.sync += again.eq(offered.pivots > len(cells))

        solved = ~last.payload.pivots.any()
        m.d.comb += [
            *(self.o.payload.eq(last.payload), self.o.valid.eq(last.valid & solved)),
            *(loop.i.payload.eq(last.payload), loop.i.valid.eq(last.valid & ~solved)),
            last.ready.eq(Mux(solved, self.o.ready, loop.i.ready)),
        ]
        return m
