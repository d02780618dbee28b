"""The χ² test of each pulse's fit. `model.fixed.fit.chi_squared` describes the rule."""

from amaranth.hdl import Array, Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import data, stream

from ...model.spec.events import Flag
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import data_reg, delayed, divided, divisor_of, negated_if, one_of
from ..lib.block import ConfigurableBlock, sink, source, taken
from ..lib.fifo import Fifo, fifo_to
from ..lib.memory import suits_luts
from ..lib.payloads import Payloads
from ..lib.pipeline import Stage, fields
from ..lib.storage import SettingsFile, configured, with_readback
from .excess import Excess
from .solution import Solution

_SETTINGS = ("halving", "row_noise", "typical", "allow_shape", "allow_off_line", "allow_pile_up")
"""They are loaded in this order, so the first has time to be decoded."""
_HALVING_BITS = 6
"""An overlap has 35 bits, so nothing is left of one that is halved more often than these can count."""
_LEAST_FIFO = 16
"""A LUT RAM is no smaller."""


class ChiSquared(ConfigurableBlock):
    """Tests each pulse's χ² against a limit that grows with its height. A pulse that fails is a misfit.

    It keeps each window's `terms` until the solution comes on `elements`, with a word of `scales` for each row, and
    then takes one a cycle to find the residuals. What the reporter needs goes out on the way: the `unknowns`, and of
    the window's `pulses` those to be `reported`. The window's header follows on `verdicts`, with a bit for each misfit,
    and only then is it taken from `summaries`. Beyond a cycle for each element and term, a window takes about 30
    cycles, and 25 for each pulse.
    """

    terms: stream.Interface
    summaries: stream.Interface
    pulses: stream.Interface
    scales: stream.Interface
    elements: stream.Interface
    unknowns: stream.Interface
    reported: stream.Interface
    verdicts: stream.Interface

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        ports = {
            "terms": sink(payloads.term),
            "summaries": sink(payloads.summary),
            "pulses": sink(payloads.pulse),
            "scales": sink(payloads.scale),
            "elements": sink(payloads.element),
            "unknowns": source(payloads.unknown),
            "reported": source(payloads.pulse),
            "verdicts": source(payloads.tested),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p, window = Module(), self.parameters, self.summaries.payload
        store = configured(m, self, "store", SettingsFile(p, _SETTINGS))
        settings = store.settings
        values, bins = self._keep(m)
        # The reporter starts only on the verdict, so this holds all that a window sends it.
        unknowns = fifo_to(m, self, "unknowns", max(1 << (p.columns + p.pulses).bit_length(), _LEAST_FIFO), slack=1)
        solution = Solution(m, p, self.elements, self.scales, unknowns, window.report)
        noise = delayed(m, settings.row_noise * delayed(m, 1 << window.noise_level, "loudness"), "noise")
        excess = Excess(m, p, len(settings.allow_shape), noise)
        step = excess.step
        index = data_reg(range(p.columns - 1), "index")  # The address of the coefficient that is being read.
        limits = _Limits(m, self, settings, solution, step, index, values.payload.value)
        m.d.comb += [
            solution.coefficients.addr.eq(index),
            store.channel.eq(window.channel),
            step.data.eq(bins.payload.data),
        ]
        self._judge(m, excess.exceeded, limits.near, solution.failed)

        with m.FSM():
            with m.State("wait"):
                m.d.comb += solution.clear.eq(1)
                m.d.sync += index.eq(0)
                m.d.sync += excess.exceeded.eq(0)
                limits.clear()
                with m.If(self.summaries.valid):
                    m.d.comb += store.load.eq(1)
                    m.next = "collect"
            with m.State("collect"):
                m.d.comb += solution.collecting.eq(1)
                with m.If(taken(self.elements) & self.elements.payload.last):
                    m.next = "settle"
            with m.State("settle"), m.If(solution.written & ~store.busy):
                m.next = "next pulse"
            limits.add_states(then="bins")
            with m.State("bins"):
                self._issue_terms(m, step, values, bins, limits.takes, index)
                with m.If(step.valid & step.final & step.last):
                    m.next = "drain"
            with m.State("drain"), m.If(excess.finished):
                m.next = "send"
            with m.State("send"):
                m.d.comb += self.verdicts.valid.eq(1)
                with m.If(self.verdicts.ready):
                    m.d.sync += self.summaries.ready.eq(1)
                    m.next = "release"
            with m.State("release"):
                m.d.sync += self.summaries.ready.eq(0)
                m.next = "wait"
        return with_readback(m, self)

    def _keep(self, m: Module) -> tuple[stream.Interface, stream.Interface]:
        """Add a FIFO for the terms' values and one for their bins' data, and return the streams out of them.

        Each must hold the longest window, because none is read before the whole window has been solved.
        """
        p = self.parameters
        entered = Stage(m, "term", Const(1), taken(self.terms), **fields(self.terms.payload))
        term = entered.then(entered.names, lead=~entered["begun"].any())
        slack = term.depth + 1  # `ready` comes from a register, so one more term can be on its way.

        def fifo(name: str, kept: tuple[str, ...], most: int, block_words: int, wanted: Value) -> Fifo:
            layout = data.StructLayout({field: term[field].shape() for field in kept})
            # A block RAM may as well be filled, but LUT RAM costs for every word.
            unit = block_words // 2 if suits_luts(p, block_words * layout.size) else block_words
            m.submodules[name] = made = Fifo(p, layout, -(-(most + slack + 2) // unit) * unit, slack)
            term.branch(name, wanted).send(made.i)
            return made

        values = fifo("values", ("value",), p.rows * p.columns, 1024, Const(1))
        bins = fifo("bins", ("data", "begun", "lead", "last"), p.rows, 512, term["bin_end"])
        m.d.sync += self.terms.ready.eq(values.i.ready & bins.i.ready)
        return values.o, bins.o

    def _issue_terms(
        self,
        m: Module,
        step: data.View,
        values: stream.Interface,
        bins: stream.Interface,
        takes: data.View,
        index: Signal,
    ) -> None:
        """Issue a step for each term, with the coefficient of its column: the baseline, or else that at `index`."""
        p, current = self.parameters, bins.payload
        # A bin of the lead has one term. Any other bin's last term is foreseen at the one before, to shorten the path.
        opening = Signal(name="opening_bin", init=1)
        closing = data_reg(1, "closing_bin")
        before_last = Array(max(j * p.basis_vectors - 2, 0) for j in range(p.pulses + 1))[current.begun]
        m.d.comb += [
            step.valid.eq(values.valid & bins.valid),
            step.final.eq(Mux(opening, current.lead, closing)),
            takes.term.eq(1),
            takes.baseline.eq(opening),
            takes.coefficient.eq(~opening),
            step.last.eq(current.last),
            step.segment.eq(current.begun),
            values.ready.eq(bins.valid),
            bins.ready.eq(values.valid & step.final),
        ]
        with m.If(step.valid):
            m.d.sync += [
                index.eq(Mux(step.final, 0, index + ~opening)),
                opening.eq(step.final),
                closing.eq(~opening & (index == before_last)),
            ]

    def _judge(self, m: Module, exceeded: Value, near: Value, failed: Value) -> None:
        """Drive the verdict from the segments that have `exceeded` their limits."""
        p, window, verdict = self.parameters, self.summaries.payload, self.verdicts.payload
        bad_lead, over = exceeded[0], exceeded[1:]
        misfits = over | over.shift_left(1) | bad_lead.replicate(p.pulses)
        if p.is_wary:
            misfits |= (over & near)[1:]
        m.d.comb += [verdict[name].eq(window[name]) for name, _ in verdict.shape() if name not in ("misfits", "over")]
        m.d.comb += verdict.flags.eq(window.flags | Mux(failed, Flag.SINGULAR.value, 0))
        m.d.comb += verdict.misfits.eq(misfits & Cat(j < window.report for j in range(p.pulses)))
        if p.thorough:
            m.d.comb += verdict.over.eq(over)


class _Limits:
    """The states of `ChiSquared` that go through a window's pulses, and issue the four products of each limit.

    Pulses are numbered from 1, as their segments are. One more, the largest again, stands for the lead. A pulse's
    overlap with the next is known one pulse later, so its limit's last product comes then. In a wary core, `near` has a
    bit for each pulse whose overlap with the one before is not halved. `takes` chooses any step's factor and operand.
    """

    def __init__(
        self,
        m: Module,
        block: ChiSquared,
        settings: data.View,
        solution: Solution,
        step: data.View,
        index: Signal,
        term: Value,
    ) -> None:
        p, bits = block.parameters, len(solution.largest)
        self._m, self._block = m, block
        self._solution, self._step, self._index = solution, step, index
        self.near = data_reg(p.pulses, "near")
        self._pulse = data_reg(range(p.pulses + 2), "pulse")
        self._at_lead = data_reg(1, "at_lead")
        self._height = data_reg(bits, "height")
        self._lower = data_reg(bits, "lower")  # Of this height and the last. It is halved until it is their overlap.
        self._overlaps = data_reg(bits + p.pulses.bit_length(), "overlaps")  # The sum of all the window's.
        self._per_halving = delayed(m, divisor_of(settings.halving), "per_halving")
        self._reported = fifo_to(m, block, "reported", _LEAST_FIFO)
        m.d.comb += self._reported.i.payload.eq(block.pulses.payload)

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
        m, p, solution = self._m, self._block.parameters, self._solution
        window, pulses = self._block.summaries.payload, self._block.pulses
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
