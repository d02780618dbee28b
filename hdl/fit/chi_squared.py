"""The χ² test of each pulse's fit. `model.fixed.fit.chi_squared` describes the rule."""

from amaranth.hdl import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import data, stream
from amaranth.lib.memory import WritePort

from ...model.spec.constants import LEAD_WEIGHT, MOST_EXPONENT, SPARE_BINS
from ...model.spec.events import Flag
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import EXPONENT, data_reg, rescale, round_off, saturate, wire
from ..lib.block import ConfigurableBlock, sink, source, taken
from ..lib.payloads import Payloads
from ..lib.pipeline import Stage, add_fifo, fields
from ..lib.storage import ChannelStore, configured, ram, with_readback

_SETTINGS = ("row_noise", "typical", "allow_shape", "allow_off_line", "allow_pile_up", "halving")
_SLACK = 4
"""Words left free in each FIFO, because `terms.ready` follows its level some cycles late."""


class ChiSquared(ConfigurableBlock):
    """Tests each pulse's χ² against a limit that grows with its height. A pulse that fails is a misfit.

    It keeps each window's `terms` until the solution comes on `elements`, and then takes one a cycle to find the
    residuals. The solution's `unknowns` go out as they come in. The window's header follows on `verdicts`, with a bit
    for each misfit, and only then is it taken from `summaries` and `scales`. Beyond a cycle for each element and term,
    a window takes about 20 cycles, and 5 for each pulse.
    """

    terms: stream.Interface
    summaries: stream.Interface
    scales: stream.Interface
    elements: stream.Interface
    unknowns: stream.Interface
    verdicts: stream.Interface

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        ports = {
            "terms": sink(payloads.term),
            "summaries": sink(payloads.window),
            "scales": sink(payloads.scales),
            "elements": sink(payloads.element),
            "unknowns": source(payloads.unknown),
            "verdicts": source(payloads.verdict),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p, window = Module(), self.parameters, self.summaries.payload
        store = configured(m, self, "store", ChannelStore(p, _SETTINGS))
        settings, (values, bins) = store.settings, self._keep(m)
        coefficient_write, coefficient_read = ram(m, "coefficients", signed(p.judged_bits), p.columns, domain="comb")
        index, failed, largest = Signal(range(p.columns + 1)), Signal(), Signal(p.judged_bits - 1)
        collecting, collected = self._collect(m, coefficient_write, largest, failed)
        # Each step adds `factor` × `operand` to a sum that runs from `first` to `final`: a `limit`, or a residual.
        layout = {
            **dict.fromkeys(("valid", "first", "final", "limit", "last"), 1),
            "factor": signed(max(p.table_bits, len(settings.allow_shape) + 1)),
            "operand": signed(p.judged_bits),
            "data": signed(p.residual_bits),
            "segment": range(p.columns + 1),
        }
        step = Signal(data.StructLayout(layout), name="step")
        exceeded, finished = self._compare(m, step, settings)

        # A pulse's overlap with the next is known one pulse later, so its last product comes then.
        pulse, at_lead = Signal(range(p.pulses + 2)), Signal()
        height, lower, off_line = (data_reg(largest.shape(), name) for name in ("height", "lower", "off_line"))
        overlap, sides = data_reg(largest.shape(), "overlap"), data_reg(len(largest) + 1, "sides")
        overlaps, halvings = data_reg(len(largest) + p.pulses.bit_length(), "overlaps"), Signal(p.span_bits)
        onset, distance = data_reg(p.span_bits, "onset"), data_reg(p.span_bits, "distance")
        fetched = wire(m, Mux(coefficient_read.data < 0, 0, coefficient_read.data[:-1]), "fetched")
        shifted = wire(m, Mux(halvings[6:].any() | (pulse >= window.count), 0, lower >> halvings[:6]), "shifted")
        m.d.sync += halvings.eq(distance >> settings.halving)

        def add_to_limit(factor: Value, operand: Value, mark: Value | None = None) -> None:
            m.d.comb += [step.valid.eq(1), step.limit.eq(1), step.factor.eq(factor), step.operand.eq(operand)]
            m.d.comb += [] if mark is None else mark.eq(1)

        misfits = Cat(exceeded[1 + p.basis_vectors * (j + 1)] for j in range(p.pulses))
        reported = Cat(j < window.report for j in range(p.pulses))
        m.d.comb += [
            coefficient_read.addr.eq(index),
            store.channel.eq(window.channel),
            *(self.verdicts.payload[name].eq(window[name]) for name, _ in window.shape()),
            self.verdicts.payload.flags.eq(window.flags | Mux(failed, Flag.SINGULAR.value, 0)),
            self.verdicts.payload.misfits.eq((misfits | misfits << 1 | exceeded[1].replicate(p.pulses)) & reported),
        ]
        with m.FSM():
            with m.State("wait"):
                m.d.comb += store.load.eq(1)
                m.d.sync += [index.eq(1), pulse.eq(0), overlaps.eq(0), at_lead.eq(0), largest.eq(0)]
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
                    operand = saturate(Cat(Mux(at_lead, overlaps, sides), 0).as_signed(), p.judged_bits)
                    add_to_limit(settings.allow_pile_up, operand, step.final)
                    m.d.comb += step.segment.eq(Mux(at_lead, 1, index))
                m.d.sync += [pulse.eq(pulse + 1), index.eq(index + p.basis_vectors)]
                m.next = "shape"
                with m.If(at_lead):
                    m.d.sync += index.eq(0)
                    m.next = "bins"
            with m.State("shape"):
                add_to_limit(settings.allow_shape, Mux(height > largest[2:], height, largest[2:]), step.first)
                m.d.sync += [onset.eq(window.offsets[pulse]), distance.eq(window.offsets[pulse] - onset)]
                m.next = "off line"
            with m.State("off line"):
                add_to_limit(settings.allow_off_line, Mux(off_line < height, off_line, height))
                m.next = "fetch"
                with m.If(pulse > window.count):
                    m.d.sync += at_lead.eq(1)
                    m.next = "pile up"
            with m.State("bins"):
                current = bins.payload
                m.d.comb += [
                    step.valid.eq(values.valid & bins.valid),
                    step.first.eq(index == 0),
                    step.final.eq(index + 1 == current.used),
                    step.last.eq(current.last),
                    step.factor.eq(values.payload.value),
                    step.operand.eq(coefficient_read.data),
                    step.data.eq(current.data),
                    step.segment.eq(Mux(current.carried, 1, current.used)),
                    values.ready.eq(bins.valid),
                    bins.ready.eq(values.valid & step.final),
                ]
                with m.If(step.valid):
                    m.d.sync += index.eq(Mux(step.final, 0, index + 1))
                    with m.If(step.final & current.last):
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

    def _keep(self, m: Module) -> tuple[stream.Interface, stream.Interface]:
        """Add a FIFO for the terms' values and one for their bins' data, and return the streams out of them.

        Each must hold the longest window, because none is read before the whole window has been solved.
        """
        p, term = self.parameters, self.terms.payload
        ends, room = [], Const(1)
        for name, kept, most, least, wanted in (
            ("values", ("value",), p.rows * p.columns, 1024, 1),
            ("bins", ("data", "used", "carried", "last"), p.rows, 512, term.bin_end),
        ):
            depth = -(-(most + _SLACK) // least) * least
            into, out, level = add_fifo(m, name, data.StructLayout({n: term[n].shape() for n in kept}), depth)
            m.d.comb += [into.valid.eq(taken(self.terms) & wanted), *(into.payload[n].eq(term[n]) for n in kept)]
            ends, room = [*ends, out], room & (level <= depth - _SLACK)
        m.d.sync += self.terms.ready.eq(room)
        return ends[0], ends[1]

    def _collect(self, m: Module, write: WritePort, largest: Value, failed: Value) -> tuple[Value, Value]:
        """Take the solution `[x | A⁻¹]`, and write each unknown, rescaled, to the memory of coefficients.

        Returns a signal to hold high while it is to take elements, and one that says that every coefficient is written.
        """
        p, element, scales, unknown = self.parameters, self.elements.payload, self.scales.payload, self.unknowns.payload
        index, column = Signal(range(p.columns + 1)), Signal(range(p.columns + 1))
        vector = Signal(range(p.basis_vectors))
        collecting, exponent, scaling = Signal(name="collecting"), Signal(EXPONENT), Signal(4)
        # A row has at least 4 elements, so its coefficient is under way before the next row's comes.
        scaled = saturate(rescale(m, unknown.value, exponent, MOST_EXPONENT), p.judged_bits)
        coefficient, written = data_reg(signed(p.judged_bits), "coefficient"), Signal.like(index, name="written")
        m.d.sync += [scaling.eq(scaling << 1), coefficient.eq(scaled)]
        m.d.comb += [write.en.eq(scaling[-1]), write.addr.eq(written), write.data.eq(coefficient)]
        with m.If(scaling[-1]):
            m.d.sync += [written.eq(written + 1), vector.eq(Mux(vector == p.basis_vectors - 1, 0, vector + 1))]
            with m.If((vector == 1) & (coefficient > largest)):
                m.d.sync += largest.eq(coefficient)
        with m.If(self.verdicts.valid):
            m.d.sync += [written.eq(0), vector.eq(0), index.eq(0)]

        m.d.comb += self.elements.ready.eq(collecting & ~self.unknowns.valid)
        with m.If(self.unknowns.ready):
            m.d.sync += self.unknowns.valid.eq(0)
        with m.If(taken(self.elements)):
            m.d.sync += [column.eq(Mux(element.row_end, 0, column + 1)), index.eq(index + element.row_end)]
            m.d.sync += failed.eq(failed | element.failed)
            with m.If(column == 0):
                own = wire(m, scales.exponents[index], "own")
                m.d.sync += [unknown.value.eq(element.value), unknown.exponent.eq(own), unknown.data.eq(scales.data)]
                m.d.sync += [exponent.eq(scales.data - own + p.judged_fraction - p.solver_fraction), scaling[0].eq(1)]
            with m.If(column == index + 1):
                wanted = index <= self.summaries.payload.report * p.basis_vectors
                m.d.sync += [unknown.inverse.eq(element.value), self.unknowns.valid.eq(wanted)]
        return collecting, ~scaling.any() & ~self.unknowns.valid

    def _compare(self, m: Module, step: data.View, settings: data.View) -> tuple[Value, Value]:
        """Sum the products of `step` into the root of each segment's χ² limit, and then into each bin's residual.

        A segment is one pulse's bins, or the lead before the first pulse, and is numbered by the columns that its bins
        use. Returns a bit for each segment, set if its χ² is over the limit, and whether the last bin is in.
        """
        p, passed = self.parameters, ("limit", "last", "segment")
        entered = Stage(m, "sum", Const(1), **fields(step))
        issued = entered.then(entered.names)
        multiplied = issued.then((*passed, "first", "final", "data"), product=issued["factor"] * issued["operand"])
        total = data_reg(signed(len(multiplied["product"]) + p.columns.bit_length()), "total")
        with m.If(multiplied.valid):
            start = -multiplied["data"].shift_left(p.judged_fraction)
            m.d.sync += total.eq(Mux(multiplied["first"], start, total) + multiplied["product"])
        summed = multiplied.then(passed, valid=multiplied.valid & multiplied["final"])
        aligned = Mux(summed["limit"], total.shift_left(p.judged_fraction - p.allowance_fraction), total)
        rounded = summed.then(passed, value=round_off(aligned, p.judged_fraction + p.misfit_drop))
        limit, residual = (saturate(rounded["value"], bits) for bits in (p.misfit_bits - 1, p.misfit_bits))
        limited = rounded.then(passed, value=Mux(rounded["limit"], limit, residual))
        squared = limited.then(passed, square=(limited["value"] * limited["value"])[: 2 * p.misfit_bits - 1])

        noise = data_reg(len(settings.row_noise) + (1 << p.loudness_bits) - 1, "noise")
        excess = data_reg(signed(len(squared["square"]) + p.rows.bit_length() + 1), "excess")
        segment = Signal.like(step.segment, name="segment")
        limit_write, limit_read = ram(m, "limits", 2 * p.misfit_bits - 4, p.columns + 1, domain="comb")
        m.d.sync += noise.eq(settings.row_noise << self.summaries.payload.noise_level)
        with m.If(squared.valid):
            before = Mux(squared["segment"] == segment, excess, -noise.shift_left(SPARE_BINS.bit_length() - 1))
            m.d.sync += [
                excess.eq(before + squared["square"] - noise),
                segment.eq(Mux(squared["limit"], 0, squared["segment"])),
            ]
        lead_limit = squared["square"][LEAD_WEIGHT.bit_length() - 1 :]
        m.d.comb += [
            limit_write.en.eq(squared.valid & squared["limit"]),
            limit_write.addr.eq(squared["segment"]),
            limit_write.data.eq(Mux(squared["segment"] == 1, lead_limit, squared["square"])),
            limit_read.addr.eq(segment),
        ]
        added = squared.then(("last",), valid=squared.valid & ~squared["limit"])
        exceeded = Signal(p.columns + 1)
        with m.If(added.valid):
            m.d.sync += exceeded.bit_select(segment, 1).eq(excess > limit_read.data)
        return exceeded, added.valid & added["last"]
