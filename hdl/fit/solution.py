"""The part of `hdl.fit.chi_squared` that takes in a window's solution."""

from amaranth.hdl import Module, Mux, Signal, Value, signed
from amaranth.lib import stream

from ...model.spec.constants import MOST_EXPONENT
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import data_reg, delayed, saturate, wire
from ..lib.block import taken
from ..lib.fifo import Fifo
from ..lib.memory import ram
from ..lib.serial import Scaler


class Solution:
    """Takes `[x | A⁻¹]` from `elements` while `collecting` is high, with a word of `scales` for each row.

    Each unknown is rescaled to a *coefficient* of its column. The first is the `baseline`, and `coefficients` is a
    port that reads the pulses' at once. When all are `written`, `largest` is the greatest height, `highest` is its
    address, and `failed` is the solver's flag. `clear` makes ready for the next window.

    The reporter's share goes to `unknowns`: the baseline and, for the first `report` pulses, the amplitudes and the
    height's element of A⁻¹.
    """

    def __init__(
        self,
        m: Module,
        p: Parameters,
        elements: stream.Interface,
        scales: stream.Interface,
        unknowns: Fifo,
        report: Value,
    ) -> None:
        self._m, self._p = m, p
        self.clear = Signal(name="clear")
        self.collecting = Signal(name="collecting")
        # A height that is negative counts as 0, so this needs no sign.
        self.largest = data_reg(p.judged_bits - 1, "largest")
        self.highest = data_reg(range(p.columns - 1), "highest")
        self.baseline = data_reg(signed(p.judged_bits), "baseline")
        self.failed = data_reg(1, "failed")

        element, scale = elements.payload, scales.payload
        row = Signal(range(p.columns), name="row")
        column = Signal(range(p.columns + 2), name="column")  # Of A⁻¹, which follows the row's unknown.
        vector = Signal(range(p.basis_vectors), name="vector")  # It is 1 in a height's row, as the baseline is first.
        at_unknown = Signal(name="at_unknown", init=1)
        own_exponent = data_reg(len(scale.exponent), "own_exponent")
        place = data_reg(signed(len(row) + 1), "place")  # Among the pulses' coefficients, so -1 for the baseline.
        is_height = data_reg(1, "is_height")
        unknown = data_reg(unknowns.i.payload.shape(), "unknown")

        starts = taken(elements) & at_unknown
        at_rest = self._rescale(starts, unknown.value, unknown.exponent, place, is_height)
        self.written = at_rest & delayed(m, at_rest, "written")
        m.d.comb += elements.ready.eq(self.collecting & unknowns.i.ready & (~at_unknown | at_rest & scales.valid))
        m.d.comb += unknowns.i.payload.eq(unknown)
        m.d.sync += [
            unknown.value.eq(element.value),
            # A was divided by its column's scale on both sides.
            unknown.exponent.eq(Mux(at_unknown, scale.data - scale.exponent, -own_exponent.shift_left(1))),
            unknowns.i.valid.eq(0),
            scales.ready.eq(starts),
        ]
        with m.If(taken(elements)):
            is_wanted = at_unknown | is_height & (column == row)
            m.d.sync += [
                unknowns.i.valid.eq(is_wanted & (row <= report * p.basis_vectors)),
                self.failed.eq(self.failed | element.failed),
                at_unknown.eq(element.row_end),
                column.eq(column + 1),
            ]
            with m.If(at_unknown):
                m.d.sync += [
                    own_exponent.eq(scale.exponent),
                    place.eq(row - 1),
                    is_height.eq(vector == 1),
                    column.eq(0),
                ]
            with m.If(element.last):
                m.d.sync += row.eq(0)
                m.d.sync += vector.eq(0)
            with m.Elif(element.row_end):
                m.d.sync += row.eq(row + 1)
                m.d.sync += vector.eq(Mux(vector == p.basis_vectors - 1, 0, vector + 1))
        with m.If(self.clear):
            m.d.sync += [
                self.largest.eq(0),
                self.highest.eq(0),
                self.failed.eq(0),
            ]

    def _rescale(self, starts: Value, value: Value, exponent: Value, place: Value, is_height: Value) -> Value:
        """Store the coefficient of the unknown that comes in the cycle after `starts`. Returns whether it is idle."""
        m, p = self._m, self._p
        m.submodules.scaler = scaler = Scaler(p, p.judged_bits)
        write, self.coefficients = ram(m, "coefficients", signed(p.judged_bits), p.columns - 1, domain="comb")
        shift = wire(m, exponent + (p.judged_fraction - p.solver_fraction), "exponent")
        coefficient = delayed(m, saturate(scaler.scaled, p.judged_bits, scaler.overflowed), "coefficient")
        m.d.comb += [
            scaler.value.eq(value),
            scaler.exponent.eq(Mux(shift > MOST_EXPONENT, MOST_EXPONENT, shift)),
            write.addr.eq(place),
            write.data.eq(coefficient),
        ]
        at_rest = Signal(name="at_rest")
        with m.FSM(name="rescale"):
            with m.State("rest"):
                m.d.comb += at_rest.eq(1)
                with m.If(starts):
                    m.next = "start"
            with m.State("start"):
                m.d.comb += scaler.start.eq(1)
                m.next = "scale"
            with m.State("scale"), m.If(~scaler.busy):
                m.next = "write"
            with m.State("write"):
                m.d.comb += write.en.eq(~place[-1])
                with m.If(place[-1]):
                    m.d.sync += self.baseline.eq(coefficient)
                with m.If(is_height & (coefficient > self.largest)):
                    m.d.sync += self.largest.eq(coefficient)
                    m.d.sync += self.highest.eq(place)
                m.next = "rest"
        return at_rest
