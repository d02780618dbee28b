"""The χ² test of each pulse's fit. `model.fixed.fit.chi_squared` describes the rule."""

from amaranth.hdl import Array, Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import data, stream

from ...model.spec.events import Flag
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import data_reg, delayed
from ..lib.block import ConfigurableBlock, sink, source, taken
from ..lib.fifo import Fifo, fifo_to
from ..lib.memory import LUT_RAM_WORDS, suits_luts
from ..lib.payloads import Payloads
from ..lib.pipeline import Stage, fields
from ..lib.storage import SettingsFile, configured, with_readback
from .excess import Excess
from .limits import Limits
from .solution import Solution

_SETTINGS = ("halving", "row_noise", "typical", "allow_shape", "allow_off_line", "allow_pile_up")
"""They are loaded in this order, so the first has time to be decoded."""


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
        unknowns = fifo_to(m, self, "unknowns", max(1 << (p.columns + p.pulses).bit_length(), LUT_RAM_WORDS), slack=1)
        solution = Solution(m, p, self.elements, self.scales, unknowns, window.report)
        noise = delayed(m, settings.row_noise * delayed(m, 1 << window.noise_level, "loudness"), "noise")
        excess = Excess(m, p, len(settings.allow_shape), noise)
        step = excess.step
        index = data_reg(range(p.columns - 1), "index")  # The address of the coefficient that is being read.
        limits = Limits(m, self, window, self.pulses, settings, solution, step, index, values.payload.value)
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
