"""The part of `hdl.fit.chi_squared` that works out each pulse's limit."""

from amaranth.hdl import Cat, Module, Mux, Signal, Value
from amaranth.lib import data, stream

from ..lib.arithmetic import data_reg, delayed, divided, divisor_of, negated_if, one_of
from ..lib.block import Block, taken
from ..lib.fifo import fifo_to
from ..lib.memory import LUT_RAM_WORDS
from .solution import Solution

_HALVING_BITS = 6
"""An overlap has 35 bits, so nothing is left of one that is halved more often than these can count."""


class Limits:
    """The states of `ChiSquared` that go through a window's pulses, and issue the four products of each limit.

    Pulses are numbered from 1, as their segments are. One more, the largest again, stands for the lead. A pulse's
    overlap with the next is known one pulse later, so its limit's last product comes then. In a wary core, `near` has a
    bit for each pulse whose overlap with the one before is not halved. `takes` chooses any step's factor and operand.
    """

    def __init__(
        self,
        m: Module,
        block: Block,
        summary: data.View,
        pulses: stream.Interface,
        settings: data.View,
        solution: Solution,
        step: data.View,
        index: Signal,
        term: Value,
    ) -> None:
        p, bits = block.parameters, len(solution.largest)
        self._m, self._p = m, p
        self._summary, self._pulses = summary, pulses
        self._solution, self._step, self._index = solution, step, index
        self.near = data_reg(p.pulses, "near")
        self._pulse = data_reg(range(p.pulses + 2), "pulse")
        self._at_lead = data_reg(1, "at_lead")
        self._height = data_reg(bits, "height")
        self._lower = data_reg(bits, "lower")  # Of this height and the last. It is halved until it is their overlap.
        self._overlaps = data_reg(bits + p.pulses.bit_length(), "overlaps")  # The sum of all the window's.
        self._per_halving = delayed(m, divisor_of(settings.halving), "per_halving")
        self._reported = fifo_to(m, block, "reported", LUT_RAM_WORDS)
        m.d.comb += self._reported.i.payload.eq(pulses.payload)

        # Comparisons of 35 bits get a cycle to themselves. Each is used a state after its inputs have settled.
        coefficient = solution.coefficients.data
        self._fetched = delayed(m, Mux(coefficient[-1], 0, coefficient[:-1]), "fetched")
        self._is_lower = delayed(m, self._fetched < self._height, "is_lower")
        self._is_large = delayed(m, self._height > solution.largest[2:], "is_large")
        # A height is nearer to the typical one than to 0 from half of that on.
        self._is_near_line = delayed(m, self._height[p.typical_drop - 1 :] >= settings.typical, "is_near_line")
        off_line = delayed(m, self._height - settings.typical.shift_left(p.typical_drop), "off_line")
        # Below the line, the share is negated in place of the distance, as it has half the bits.
        below_line = self._is_near_line & off_line[-1]
        off_line_share = delayed(m, negated_if(settings.allow_off_line, below_line), "off_line_share")
        # A sum with a height's top bit saturates the limit, so that bit can stand for any above it.
        operands = {
            "baseline": solution.baseline,
            "coefficient": coefficient,
            "height": self._height,
            "quarter": solution.largest[2:],
            "off_line": off_line,
            "lower": self._lower,
            "overlaps": Cat(self._overlaps[: bits - 1], self._overlaps[bits - 1 :].any()),
        }
        factors = {
            "term": term,
            "allow_shape": settings.allow_shape,
            "allow_pile_up": settings.allow_pile_up,
            "allow_off_line": off_line_share,
        }
        self.takes = Signal(data.StructLayout(dict.fromkeys(operands | factors, 1)), name="takes")
        m.d.comb += step.factor.eq(one_of((self.takes[name], value) for name, value in factors.items()))
        m.d.comb += step.operand.eq(one_of((self.takes[name], value) for name, value in operands.items()))

    def clear(self) -> None:
        self._m.d.sync += [
            self._pulse.eq(0),
            self._overlaps.eq(0),
            self._at_lead.eq(0),
        ]

    def _add(self, share: str, ends_segment: Value | int | None = None, **operands: Value | int) -> None:
        """Issue one product of a limit: the `share` of that one of the `operands` whose condition holds."""
        m, step = self._m, self._step
        m.d.comb += [
            step.valid.eq(1),
            step.limit.eq(1),
            self.takes[share].eq(1),
            *(self.takes[name].eq(condition) for name, condition in operands.items()),
        ]
        if ends_segment is not None:
            m.d.comb += step.final.eq(1)
            m.d.comb += step.segment.eq(ends_segment)

    def add_states(self, then: str) -> None:
        """Add the states, of which the first is "next pulse". The last goes on to the state `then`."""
        m, p, solution = self._m, self._p, self._solution
        window, pulses = self._summary, self._pulses
        pulse, height, lower, at_lead = self._pulse, self._height, self._lower, self._at_lead
        halvings = data_reg(p.span_bits, "halvings")

        with m.State("next pulse"):
            m.d.sync += halvings.eq(divided(pulses.payload.gap, self._per_halving))
            with m.If(~at_lead):
                m.d.comb += pulses.ready.eq(self._reported.i.ready)
                m.d.comb += self._reported.i.valid.eq(pulses.valid & (pulse < window.report))
            with m.If(at_lead | taken(pulses)):
                m.next = "lower"
        with m.State("lower"):
            m.d.sync += height.eq(self._fetched)
            with m.If(self._is_lower | (pulse == 0)):
                m.d.sync += lower.eq(self._fetched)
            with m.If(at_lead | halvings[_HALVING_BITS:].any()):
                m.d.sync += lower.eq(0)
                m.d.sync += halvings.eq(0)
            if p.is_wary:
                # The lead's turn can write past the last pulse. Nothing is over its limit there.
                m.d.sync += self.near.bit_select(pulse, 1).eq(~halvings.any())
            m.next = "halve"
        with m.State("halve"):
            m.d.sync += halvings[:_HALVING_BITS].eq(halvings[:_HALVING_BITS] - 1)
            with m.If(halvings[:_HALVING_BITS].any()):
                m.d.sync += lower.eq(lower[1:])
            with m.Else():
                m.next = "overlap after"
        with m.State("overlap after"):
            with m.If(pulse != 0):
                self._add("allow_pile_up", ends_segment=pulse, lower=1)
            m.d.sync += self._overlaps.eq(self._overlaps + lower)
            m.d.sync += pulse.eq(pulse + 1)
            m.next = "overlap before"
        with m.State("overlap before"):
            self._add("allow_pile_up", lower=1)
            m.next = "shape"
        with m.State("shape"):
            self._add("allow_shape", height=self._is_large, quarter=~self._is_large)
            m.d.sync += self._index.eq(Mux(pulse == window.count, solution.highest, self._index + p.basis_vectors))
            m.next = "off line"
        with m.State("off line"):
            self._add("allow_off_line", off_line=self._is_near_line, height=~self._is_near_line)
            m.d.sync += lower.eq(self._fetched)  # It is still this pulse's height.
            m.d.sync += at_lead.eq(pulse == window.count)
            m.next = "next pulse"
            with m.If(at_lead):
                m.next = "lead"
        with m.State("lead"):
            self._add("allow_pile_up", ends_segment=0, overlaps=1)
            m.d.comb += self._step.last.eq(1)
            m.d.sync += self._index.eq(0)
            m.next = then
