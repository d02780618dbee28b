"""Goodness of fit. `model.fixed.fit.chi_squared` describes the rule."""

from typing import Any

from amaranth.hdl import Cat, Const, Module, Mux, Signal, signed
from amaranth.lib import data

from ...model.spec.constants import LEAD_WEIGHT, MOST_EXPONENT, SPARE_BINS
from ...model.spec.events import Flag
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import datum, rescale, round_off, saturate, wire
from ..lib.block import EXPONENT, Block, Payloads, sink, source, taken
from ..lib.pipeline import Pipeline, fields, queue
from ..lib.storage import ChannelStore, configured, ram, with_readback

_SETTINGS = ("row_noise", "typical", "allow_shape", "allow_off_line", "allow_pile_up", "halving")
_SLACK = 4


class ChiSquared(Block):
    """Keeps each window's `terms` until its solution comes, and then takes one a cycle to find the residuals.

    The solution's `unknowns` go out as they come in. The window follows on `verdicts`, with its misfits, and only then
    leaves `summaries` and `scales`. Beyond its elements and terms it takes about 20 cycles, and 5 for each pulse.
    """

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        super().__init__(
            parameters,
            {
                **payloads.config_ports(),
                "terms": sink(payloads.term),
                "summaries": sink(payloads.window),
                "scales": sink(payloads.scales),
                "elements": sink(payloads.element),
                "unknowns": source(payloads.unknown),
                "verdicts": source(payloads.verdict),
            },
        )

    def elaborate(self, platform: Any) -> Module:
        m, p, window = Module(), self.parameters, self.summaries.payload
        store = configured(m, self, "store", ChannelStore(p, _SETTINGS))
        settings, (values, rows) = store.settings, self._keep(m)
        coefficient_write, coefficient_read = ram(m, "coefficients", signed(p.judged_bits), p.columns, domain="comb")
        line, failed, largest = Signal(range(p.columns + 1)), Signal(), Signal(p.judged_bits - 1)
        collecting, collected = self._collect(m, coefficient_write, largest, failed)
        layout = {
            **dict.fromkeys(("valid", "first", "final", "allowance", "last"), 1),
            "factor": signed(max(p.table_bits, len(settings.allow_shape) + 1)),
            "operand": signed(p.judged_bits),
            "data": signed(p.residual_bits),
            "segment": range(p.columns + 1),
        }
        step: Any = Signal(data.StructLayout(layout), name="step")
        exceeded, finished = self._compare(m, step, settings)

        # A pulse's overlap with the next is known one pulse later, so its last product comes then.
        pulse, judging_lead = Signal(range(p.pulses + 2)), Signal()
        height, lower, off_line = (datum(largest.shape(), name) for name in ("height", "lower", "off_line"))
        overlap, sides = datum(largest.shape(), "overlap"), datum(len(largest) + 1, "sides")
        overlaps, halvings = datum(len(largest) + p.pulses.bit_length(), "overlaps"), Signal(p.span_bits)
        onset, distance = datum(p.span_bits, "onset"), datum(p.span_bits, "distance")
        fetched = wire(m, Mux(coefficient_read.data < 0, 0, coefficient_read.data[:-1]), "fetched")
        shifted = wire(m, Mux(halvings[6:].any() | (pulse >= window.count), 0, lower >> halvings[:6]), "shifted")
        m.d.sync += halvings.eq(distance >> settings.halving)

        def allow(factor: Any, operand: Any, *marks: Any) -> None:
            m.d.comb += [step.valid.eq(1), step.allowance.eq(1), step.factor.eq(factor), step.operand.eq(operand)]
            m.d.comb += marks

        misfits = Cat(exceeded[1 + p.basis_vectors * (j + 1)] for j in range(p.pulses))
        reported = Cat(j < window.report for j in range(p.pulses))
        m.d.comb += [
            coefficient_read.addr.eq(line),
            store.channel.eq(window.channel),
            *(self.verdicts.payload[name].eq(window[name]) for name, _ in window.shape()),
            self.verdicts.payload.flags.eq(window.flags | Mux(failed, Flag.SINGULAR.value, 0)),
            self.verdicts.payload.misfits.eq((misfits | misfits << 1 | exceeded[1].replicate(p.pulses)) & reported),
        ]
        with m.FSM():
            with m.State("wait"):
                m.d.comb += store.load.eq(1)
                m.d.sync += [line.eq(1), pulse.eq(0), overlaps.eq(0), judging_lead.eq(0), largest.eq(0)]
                m.d.sync += [exceeded.eq(0), failed.eq(0), distance.eq(window.gap), onset.eq(window.offsets[0])]
                with m.If(self.summaries.valid & self.scales.valid & store.ready):
                    m.next = "collect"
            with m.State("collect"):
                m.d.comb += collecting.eq(1)
                with m.If(taken(self.elements) & self.elements.payload.last):
                    m.next = "settle"
            with m.State("settle"):
                with m.If(collected):
                    m.next = "fetch"
            with m.State("fetch"):
                m.d.sync += [
                    height.eq(Mux(pulse == window.count, largest, fetched)),
                    lower.eq(Mux((pulse == 0) | (fetched < height), fetched, height)),
                ]
                m.next = "overlap"
            with m.State("overlap"):
                m.d.sync += [overlap.eq(shifted), sides.eq(overlap + shifted), overlaps.eq(overlaps + shifted)]
                m.d.sync += off_line.eq(abs(height - settings.typical.shift_left(p.typical_drop)))
                m.next = "pile up"
            with m.State("pile up"):
                with m.If(pulse != 0):
                    operand = saturate(Cat(Mux(judging_lead, overlaps, sides), 0).as_signed(), p.judged_bits)
                    allow(settings.allow_pile_up, operand, step.final.eq(1))
                    m.d.comb += step.segment.eq(Mux(judging_lead, 1, line))
                m.d.sync += [pulse.eq(pulse + 1), line.eq(line + p.basis_vectors)]
                m.next = "shape"
                with m.If(judging_lead):
                    m.d.sync += line.eq(0)
                    m.next = "rows"
            with m.State("shape"):
                allow(settings.allow_shape, Mux(height > largest[2:], height, largest[2:]), step.first.eq(1))
                m.d.sync += [onset.eq(window.offsets[pulse]), distance.eq(window.offsets[pulse] - onset)]
                m.next = "off line"
            with m.State("off line"):
                allow(settings.allow_off_line, Mux(off_line < height, off_line, height))
                m.next = "fetch"
                with m.If(pulse > window.count):
                    m.d.sync += judging_lead.eq(1)
                    m.next = "pile up"
            with m.State("rows"):
                row = rows.payload
                m.d.comb += [
                    step.valid.eq(values.valid & rows.valid),
                    step.first.eq(line == 0),
                    step.final.eq(line + 1 == row.used),
                    step.last.eq(row.last),
                    step.factor.eq(values.payload.value),
                    step.operand.eq(coefficient_read.data),
                    step.data.eq(row.data),
                    step.segment.eq(Mux(row.carried, 1, row.used)),
                    values.ready.eq(rows.valid),
                    rows.ready.eq(values.valid & step.final),
                ]
                with m.If(step.valid):
                    m.d.sync += line.eq(Mux(step.final, 0, line + 1))
                    with m.If(step.final & row.last):
                        m.next = "drain"
            with m.State("drain"):
                with m.If(finished):
                    m.next = "send"
            with m.State("send"):
                m.d.comb += self.verdicts.valid.eq(1)
                with m.If(self.verdicts.ready):
                    m.d.comb += [self.summaries.ready.eq(1), self.scales.ready.eq(1)]
                    m.next = "wait"
        return with_readback(m, self)

    def _keep(self, m: Module) -> tuple[Any, Any]:
        """Queue the terms' values, and their rows. Each queue holds the longest window, or nothing would move."""
        p, term = self.parameters, self.terms.payload
        ends, room = [], Const(1)
        for name, kept, most, least, wanted in (
            ("values", ("value",), p.rows * p.columns, 1024, 1),
            ("rows", ("data", "used", "carried", "last"), p.rows, 512, term.row_end),
        ):
            depth = -(-(most + _SLACK) // least) * least
            into, out, level = queue(m, name, data.StructLayout({n: term[n].shape() for n in kept}), depth)
            m.d.comb += [into.valid.eq(taken(self.terms) & wanted), *(into.payload[n].eq(term[n]) for n in kept)]
            ends, room = [*ends, out], room & (level <= depth - _SLACK)
        m.d.sync += self.terms.ready.eq(room)
        return ends[0], ends[1]

    def _collect(self, m: Module, write: Any, largest: Any, failed: Any) -> tuple[Any, Any]:
        """Take `[x | A⁻¹]` while the first signal is high. The second says that every coefficient is written."""
        p, element, scales, unknown = self.parameters, self.elements.payload, self.scales.payload, self.unknowns.payload
        line, column, vector = (
            Signal(range(p.columns + 1)),
            Signal(range(p.columns + 1)),
            Signal(range(p.basis_vectors)),
        )
        collecting, exponent, scaling = Signal(name="collecting"), Signal(EXPONENT), Signal(4)
        # A line has at least 4 elements, so its coefficient is under way before the next line's comes.
        scaled = saturate(rescale(m, unknown.value, exponent, MOST_EXPONENT), p.judged_bits)
        coefficient, written = datum(signed(p.judged_bits), "coefficient"), Signal.like(line, name="written")
        m.d.sync += [scaling.eq(scaling << 1), coefficient.eq(scaled)]
        m.d.comb += [write.en.eq(scaling[-1]), write.addr.eq(written), write.data.eq(coefficient)]
        with m.If(scaling[-1]):
            m.d.sync += [written.eq(written + 1), vector.eq(Mux(vector == p.basis_vectors - 1, 0, vector + 1))]
            with m.If((vector == 1) & (coefficient > largest)):
                m.d.sync += largest.eq(coefficient)
        with m.If(self.verdicts.valid):
            m.d.sync += [written.eq(0), vector.eq(0), line.eq(0)]

        m.d.comb += self.elements.ready.eq(collecting & ~self.unknowns.valid)
        with m.If(self.unknowns.ready):
            m.d.sync += self.unknowns.valid.eq(0)
        with m.If(taken(self.elements)):
            m.d.sync += [column.eq(Mux(element.row_end, 0, column + 1)), line.eq(line + element.row_end)]
            m.d.sync += failed.eq(failed | element.failed)
            with m.If(column == 0):
                own = wire(m, scales.exponents[line], "own")
                m.d.sync += [unknown.value.eq(element.value), unknown.exponent.eq(own), unknown.data.eq(scales.data)]
                m.d.sync += [exponent.eq(scales.data - own + p.judged_fraction - p.solver_fraction), scaling[0].eq(1)]
            with m.If(column == line + 1):
                wanted = line <= self.summaries.payload.report * p.basis_vectors
                m.d.sync += [unknown.inverse.eq(element.value), self.unknowns.valid.eq(wanted)]
        return collecting, ~scaling.any() & ~self.unknowns.valid

    def _compare(self, m: Module, step: Any, settings: Any) -> tuple[Any, Any]:
        """Sum products into allowances, and then residuals. A segment is named by the columns that its rows use.

        Returns a bit for each segment, set if its excess is too much, and whether the last row is in.
        """
        p, pipeline = self.parameters, Pipeline(m, "sum", Const(1))
        issued = pipeline.start(**fields(step)).then()
        multiplied = issued.then(product=issued.factor * issued.operand)
        total = datum(signed(len(multiplied.product) + p.columns.bit_length()), "total")
        with m.If(multiplied.valid):
            start = -multiplied.data.shift_left(p.judged_fraction)
            m.d.sync += total.eq(Mux(multiplied.first, start, total) + multiplied.product)
        summed = multiplied.then(valid=multiplied.valid & multiplied.final)
        aligned = Mux(summed.allowance, total.shift_left(p.judged_fraction - p.allowance_fraction), total)
        rounded = summed.then(value=round_off(aligned, p.judged_fraction + p.misfit_drop))
        limited = rounded.then(
            value=Mux(
                rounded.allowance, saturate(rounded.value, p.misfit_bits - 1), saturate(rounded.value, p.misfit_bits)
            )
        )
        squared = limited.then(square=(limited.value * limited.value)[: 2 * p.misfit_bits - 1])

        noise = datum(len(settings.row_noise) + (1 << p.loudness_bits) - 1, "noise")
        excess, segment = (
            datum(signed(len(squared.square) + p.rows.bit_length() + 1), "excess"),
            Signal.like(step.segment),
        )
        limit_write, limit_read = ram(m, "limits", 2 * p.misfit_bits - 4, p.columns + 1, domain="comb")
        m.d.sync += noise.eq(settings.row_noise << self.summaries.payload.noise_level)
        with m.If(squared.valid):
            before = Mux(squared.segment == segment, excess, -noise.shift_left(SPARE_BINS.bit_length() - 1))
            m.d.sync += [
                excess.eq(before + squared.square - noise),
                segment.eq(Mux(squared.allowance, 0, squared.segment)),
            ]
        m.d.comb += [
            limit_write.en.eq(squared.valid & squared.allowance),
            limit_write.addr.eq(squared.segment),
            limit_write.data.eq(
                Mux(squared.segment == 1, squared.square[LEAD_WEIGHT.bit_length() - 1 :], squared.square)
            ),
            limit_read.addr.eq(segment),
        ]
        added, exceeded = squared.then(valid=squared.valid & ~squared.allowance), Signal(p.columns + 1, name="exceeded")
        with m.If(added.valid):
            m.d.sync += exceeded.bit_select(segment, 1).eq(excess > limit_read.data)
        finished = added.valid & added.last
        pipeline.finish()
        return exceeded, finished
