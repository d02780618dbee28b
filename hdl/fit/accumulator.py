"""Sums the normal equations, and scales them for the solver."""

from itertools import accumulate

from amaranth.hdl import Array, Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import data, stream
from amaranth.lib.memory import ReadPort

from ...model.spec.parameters import Parameters
from ..lib.arithmetic import data_reg, extended, magnitude_bits, round_off, shift_down, wire
from ..lib.block import Block, sink, source, taken
from ..lib.fifo import fifo_to
from ..lib.memory import ram
from ..lib.payloads import Payloads
from ..lib.pipeline import Stage, entrance, fields
from ..lib.products import Product, multiply

LEAST_BIN_CYCLES = 4
"""A sum can be read again this many cycles after it was read to be added to."""
_EXPONENT_BITS = 6


def turns_of(parameters: Parameters, column: int) -> int:
    """The cycles that a column's term takes: it multiplies the data, the terms before it in its bin, and itself."""
    return -(-(column + 2) // parameters.accumulators)


class Accumulator(Block):
    """Sums a window's `terms` exactly into `b` and one triangle of `A`, and passes them on to `kept`.

    After the last term it sends the scaled matrix `[A | b]` on `elements`, row by row and one element a cycle, and for
    each row the powers of two by which its column and the data were divided, on `scales`. It takes no terms meanwhile.

    A bin's *factors* are its data and then its terms. They are dealt out to the `accumulators` in turn, and each of
    those has a multiplier and a memory of sums. A new term goes to all of them, for `turns_of` it. A bin takes at least
    `LEAST_BIN_CYCLES`, and must have no fewer terms than the one before.
    """

    terms: stream.Interface
    kept: stream.Interface
    scales: stream.Interface
    elements: stream.Interface

    def __init__(self, parameters: Parameters) -> None:
        payloads, columns = Payloads(parameters), range(parameters.columns)
        self._units = min(parameters.accumulators, parameters.columns + 1)
        self._first_words = list(accumulate((turns_of(parameters, column) for column in columns), initial=0))
        ports = {
            "terms": sink(payloads.term),
            "kept": source(payloads.term),
            "scales": source(payloads.scale),
            "elements": source(payloads.element),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p, coming = Module(), self.parameters, self.terms.payload
        term = data_reg(coming.shape(), "term")
        holding = Signal()
        turning = Signal()
        turn, last_turn = (data_reg(range(turns_of(p, p.columns - 1)), name) for name in ("turn", "last_turn"))
        column = Signal(range(p.columns + 1))
        size = data_reg(range(p.columns + 1), "size")
        word = data_reg(range(self._first_words[-1] + 1), "word")
        filled = Signal(range(self._first_words[-1] + 1))
        starts_bin = Signal(init=1)
        spacing = Signal(LEAST_BIN_CYCLES - 1)
        summing = Signal(init=1)
        free = wire(m, summing & ~turning & ~(starts_bin & spacing.any()), "free")
        m.d.comb += [self.kept.payload.eq(coming), self.kept.valid.eq(self.terms.valid & free)]
        m.d.comb += self.terms.ready.eq(self.kept.ready & free)
        # A sum must be written before the next bin reads it. A term that was held up starts that wait anew.
        m.d.sync += spacing.eq(Cat(taken(self.terms) & (starts_bin | ~holding), spacing))
        m.d.sync += [holding.eq(turning), turn.eq(turn + 1)]
        m.d.sync += [word.eq(word + holding), turning.eq(turning & (turn + 1 != last_turn))]
        with m.If(holding & (word == filled)):
            m.d.sync += filled.eq(filled + 1)
        with m.If(~turning):
            turns = Array(turns_of(p, n) - 1 for n in range(p.columns))[column]
            m.d.sync += [term.eq(coming), turn.eq(0), last_turn.eq(turns)]
        with m.If(taken(self.terms)):
            m.d.sync += [holding.eq(1), turning.eq(turns != 0), starts_bin.eq(coming.bin_end), size.eq(column + 1)]
            m.d.sync += [column.eq(Mux(coming.bin_end, 0, column + 1)), summing.eq(~(coming.bin_end & coming.last))]
            with m.If(starts_bin):
                m.d.sync += word.eq(0)

        held = entrance(
            m, p, "sum", Const(1), holding, word=word, new=word == filled, **self._factors(m, term, column, turn)
        )
        held.has(value=term.value)
        chosen = held.then(held.names)
        units = range(self._units)
        products = {f"product_{n}": [Product(chosen[f"factor_{n}"], chosen["value"])] for n in units}
        multiplied = multiply(chosen, ("word", "new"), False, **products)  # Its two stages are those of reading a sum.
        (read, _), ports, sums = multiplied.since(chosen), [], []
        written = multiplied.then(("word",))
        for n in units:
            bits = p.sum_bits - p.residual_bits + len(chosen[f"factor_{n}"])
            write, port = ram(m, f"sums_{n}", signed(bits), self._first_words[-1])
            before, total = data_reg(signed(bits), f"before_{n}"), data_reg(signed(bits), f"total_{n}")
            m.d.sync += before.eq(Mux(read.valid & read["new"], 0, port.data))
            m.d.sync += total.eq(before + multiplied[f"product_{n}"])
            m.d.comb += [write.en.eq(written.valid), write.addr.eq(written["word"]), write.data.eq(total)]
            m.d.comb += [port.addr.eq(chosen["word"]), port.en.eq(chosen.valid)]
            ports, sums = [*ports, port], [*sums, before]
        with m.If(self._read_out(m, ~summing & ~holding & ~chosen.valid, size, ports, sums)):
            m.d.sync += [summing.eq(1), filled.eq(0)]
        return m

    def _factors(self, m: Module, term: data.View, column: Value, turn: Value) -> dict[str, Value]:
        """Keep the coming term, that of `column`, as a factor. Returns each accumulator's factor in this `turn`."""
        p, units, factors = self.parameters, self._units, {}
        for n in range(units):
            write, read = ram(m, f"factors_{n}", signed(p.table_bits), turns_of(p, p.columns - 1), domain="comb")
            m.d.comb += [
                write.en.eq(taken(self.terms) & Array((j + 1) % units == n for j in range(p.columns))[column]),
                write.addr.eq(Array((j + 1) // units for j in range(p.columns))[column]),
                *(write.data.eq(self.terms.payload.value), read.addr.eq(turn)),
            ]
            factors[f"factor_{n}"] = read.data if n else Mux(turn.any(), read.data, term.data)
        return factors

    def _read_out(self, m: Module, start: Value, size: Value, ports: list[ReadPort], sums: list[Signal]) -> Value:
        """From `start`, measure the sums and then send them, scaled. Returns whether the last is being sent.

        `sums` are the accumulators' words, 2 cycles after their `ports` were addressed.
        """
        p, index = self.parameters, range(self.parameters.columns)
        layout = dict.fromkeys(("valid", "sends", "is_data", "last"), 1) | {"row": index, "column": index}
        step, finished = Signal(data.StructLayout(layout), name="step"), Signal(name="finished")
        row, column, is_data = data_reg(index, "row"), data_reg(index, "column"), Signal(name="is_data")
        entered = entrance(m, p, "read", Const(1), **fields(step))
        issued = entered.then(entered.names, below=row > column)
        larger, smaller = (
            Mux(issued["below"], issued[a], issued[b]) for a, b in (("row", "column"), ("column", "row"))
        )
        passed = entered.names
        sorted_ = issued.then(
            passed,
            term=Mux(issued["is_data"], issued["row"], larger),
            factor=Mux(issued["is_data"], 0, smaller + 1),
        )
        turn, unit = (Array(part[k] for part in (divmod(j, self._units) for j in range(p.columns + 1))) for k in (0, 1))
        placed = sorted_.then(
            passed,
            word=Array(self._first_words[:-1])[sorted_["term"]] + turn[sorted_["factor"]],
            unit=unit[sorted_["factor"]],
        )
        with m.If(placed.valid):
            m.d.comb += [assignment for port in ports for assignment in (port.addr.eq(placed["word"]), port.en.eq(1))]
        fetched = placed.then((*passed, "unit")).then((*passed, "unit"))
        chosen = fetched.then(passed, value=Array(extended(total, p.sum_bits) for total in sums)[fetched["unit"]])
        data_exponent, exponents, measured = self._measure(m, chosen)
        done = self._scale(chosen, data_exponent, exponents)
        done.has(pivots=size, failed=Const(0))
        elements = fifo_to(m, self, "elements", 32, done.depth)
        # A matrix's scales wait there until it is solved, so further cells need room for more.
        scales = fifo_to(m, self, "scales", max(32 if p.cells == 1 else 64, p.columns + done.depth + 2), done.depth)
        done.send(elements.i)
        m.d.comb += scales.i.valid.eq(chosen.valid & chosen["sends"] & chosen["is_data"])
        m.d.comb += [scales.i.payload.exponent.eq(exponents[0]), scales.i.payload.data.eq(data_exponent)]

        final_row = wire(m, row + 1 == size, "final_row")
        m.d.comb += [step.row.eq(row), step.column.eq(column), step.is_data.eq(is_data)]
        m.d.comb += step.last.eq(is_data & final_row)
        with m.FSM():
            with m.State("wait"):
                m.d.sync += [row.eq(0), column.eq(0)]
                with m.If(start):
                    m.next = "measure"
            with m.State("measure"):
                m.d.comb += step.valid.eq(1)
                m.d.sync += [is_data.eq(~is_data), row.eq(row + is_data), column.eq(column + is_data)]
                with m.If(step.last):
                    m.next = "settle"
            with m.State("settle"):
                m.d.sync += [row.eq(0), column.eq(0)]
                with m.If(measured):
                    m.next = "send"
            with m.State("send"), m.If(elements.i.ready & scales.i.ready):
                m.d.comb += [step.valid.eq(1), step.sends.eq(1)]
                m.d.sync += [is_data.eq(~is_data & (column + 1 == size)), row.eq(row + is_data)]
                m.d.sync += column.eq(Mux(is_data | (column + 1 == size), 0, column + 1))
                with m.If(step.last):
                    m.next = "finish"
            with m.State("finish"):
                with m.If(done.valid & done["last"]):
                    m.d.comb += finished.eq(1)
                    m.next = "wait"
        return finished

    def _measure(self, m: Module, now: Stage) -> tuple[Value, tuple[Value, Value], Value]:
        """Find the exponents, from each diagonal element and then its row's element of `b`, as they pass `now`.

        Returns the data's exponent, those of the row and the column at `now`, and whether the last is being measured.
        """
        p, exponent, largest = (
            self.parameters,
            data_reg(_EXPONENT_BITS, "exponent"),
            data_reg(_EXPONENT_BITS, "largest"),
        )
        passed = ("row", "is_data", "last")
        measuring = now.branch("measure", ~now["sends"])
        wide = measuring.then(passed, width=magnitude_bits(m, measuring["value"]))
        m.d.sync += exponent.eq(round_off(wide["width"], 1))
        beyond = wide.then(passed, needs=wide["width"] + p.data_headroom - exponent)
        write, row = ram(m, "exponents", _EXPONENT_BITS, p.columns, domain="comb")
        column = write.memory.read_port(domain="comb")
        m.d.comb += [write.en.eq(wide.valid & wide["is_data"]), write.addr.eq(wide["row"]), write.data.eq(exponent)]
        m.d.comb += [row.addr.eq(now["row"]), column.addr.eq(now["column"])]
        with m.If(wide.valid & ~wide["is_data"] & ~wide["row"].any()):
            m.d.sync += largest.eq(p.data_headroom)
        with m.Elif(beyond.valid & beyond["is_data"] & (beyond["needs"] > largest)):
            m.d.sync += largest.eq(beyond["needs"])
        return largest, (row.data, column.data), now.valid & ~now["sends"] & now["last"]

    def _scale(self, now: Stage, data_exponent: Value, exponents: tuple[Value, Value]) -> Stage:
        """Divide each element that passes `now` by the powers of two of its row and its column."""
        p, sending = self.parameters, now.branch("scale", now["sends"])
        own, other = exponents[0], Mux(now["is_data"], data_exponent, exponents[1])
        summed = sending.then(("value", "last"), row_end=now["is_data"], drop=own + other)
        # No element is over 1, so with its sign and a bit to round by, it has this many.
        bits, passed = p.solver_fraction + 3, ("row_end", "last")
        halves, _ = shift_down(summed["value"].shift_left(p.solver_fraction + 1), summed["drop"], 4, bits)
        coarse = summed.then(passed, halves=halves, drop=summed["drop"][:4])
        fine = coarse.then(passed, halves=shift_down(coarse["halves"], coarse["drop"], 0, bits)[0])
        return fine.then(passed, value=round_off(fine["halves"], 1))
