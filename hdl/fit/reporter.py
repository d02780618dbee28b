"""Turns each window's solution into events."""

from itertools import pairwise

from amaranth.hdl import Cat, Module, Mux, Signal, Value, signed
from amaranth.hdl._ast import Assign
from amaranth.lib import stream
from amaranth.lib.wiring import Out

from ...model.spec.constants import COARSE_VARIANCE_BITS, MIDDLE_PHASE, PHASE_BITS
from ...model.spec.events import Flag
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import EXPONENT, Divider, data_reg, overflows, rescale, round_off, saturate, wire
from ..lib.block import ConfigurableBlock, sink, source, taken
from ..lib.payloads import Payloads
from ..lib.storage import ChannelStore, configured, with_readback

_SETTINGS = (
    "signed_input",
    "invert",
    "baseline_shift",
    "carry_shift",
    "basis_shift",
    "slope_shift",
    "variance_shift",
    "variance_scale",
    "arrival",
    "rise",
    "max_shift",
    "max_variance",
    "curvature",
    "mean_correction",
    "least_height",
)


class Reporter(ConfigurableBlock):
    """Works out each reported pulse's height, arrival time, variance, baseline and flags.

    It takes a window's header from `verdicts`, and then the `unknowns` of its baseline and of the pulses to report.
    Each pulse goes out on `fitted`, for later windows to subtract, and then on `reports`. A pulse takes about 55
    cycles.
    """

    verdicts: stream.Interface
    unknowns: stream.Interface
    fitted: stream.Interface
    reports: stream.Interface
    idle: Signal

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        ports = {
            "verdicts": sink(payloads.verdict),
            "unknowns": sink(payloads.unknown),
            "fitted": source(payloads.fitted),
            "reports": source(payloads.report),
            "idle": Out(1),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p = Module(), self.parameters
        names = _SETTINGS + ("least_height_top", "coarse_variance") * p.full_range
        store = configured(m, self, "store", ChannelStore(p, names))
        m.submodules.divider = divider = Divider(p, p.amplitude_bits - 1, p.shift_bits)
        window = data_reg(self.verdicts.payload.shape(), "window")
        settings, unknown = store.settings, self.unknowns.payload
        fitted, report = self.fitted.payload, self.reports.payload
        vector = Signal(range(p.basis_vectors))

        value, exponent = Signal(signed(p.solver_bits)), Signal(EXPONENT)
        scaled = rescale(m, value, exponent, p.variance_bits + 1)
        amplitude, saturated = saturate(scaled, p.amplitude_bits), overflows(scaled, p.amplitude_bits)
        height, slope = fitted.amplitudes[0], fitted.amplitudes[1]
        steepness, timed, distance = Signal(len(slope << settings.slope_shift)), Signal(), Signal(p.shift_bits)
        # One multiplier scales the variance, and then does the three products of the height's correction.
        chain = Signal(signed(p.curvature_fraction + p.shift_bits - p.time_fraction - 2))
        factor = Signal(signed(p.amplitude_bits))
        product = Signal(signed(len(chain) + len(factor)))
        m.d.sync += product.eq(chain * factor)
        m.d.comb += [
            store.load.eq(taken(self.verdicts)),
            store.channel.eq(self.verdicts.payload.channel),
            divider.dividend.eq(steepness.shift_left(p.time_fraction)),
            divider.divisor.eq(height),
            *(port[name].eq(window[name]) for port in (fitted, report) for name in ("channel", "serial", "gap")),
            fitted.last.eq(window.report == 1),
            fitted.failed.eq((report.flags & (Flag.SINGULAR | Flag.CLIPPED).value).any()),
            fitted.misfit.eq(window.misfits[0]),
            report.amplitude.eq(height),
            *(report[name].eq(fitted.amplitudes[k]) for k, name in enumerate(p.extras, 2)),
        ]

        # These two are ready long before they are used. `origin` is in the ADC's counts, and `onset` in phases.
        origin, onset = (
            data_reg(signed(p.sample_bits + 3), "origin"),
            data_reg(signed(p.span_bits + PHASE_BITS + 2), "onset"),
        )
        upright = Cat(window.origin, window.origin[-3:].all()).as_signed() if p.full_range else window.origin
        phase = window.phases[0] if p.has_phases else MIDDLE_PHASE
        m.d.sync += [
            origin.eq(Mux(settings.invert, 0xFFFF - upright, upright) - (settings.signed_input << p.sample_bits - 1)),
            onset.eq((window.offsets[0] + settings.arrival).shift_left(PHASE_BITS) + (MIDDLE_PHASE - phase)),
        ]
        if p.has_phases:
            m.d.comb += fitted.phase.eq(phase)

        def flag(which: Flag, condition: Value, flags: Value = report.flags) -> None:
            with m.If(condition):
                m.d.sync += flags[which.bit_length() - 1].eq(1)

        def amplitude_operands(shift: Value) -> list[Assign]:
            return [value.eq(unknown.value), exponent.eq(unknown.data - unknown.exponent + shift - p.solver_fraction)]

        with m.FSM():

            def compute(state: str, then: str, cycles: int, *operands: Assign, uses_up: bool = False) -> None:
                """Add a state that loads `operands`, and `cycles` more that wait for the result.

                The scaler takes 2 cycles and the multiplier 1. A "fetch" state waits for an unknown, and takes it off
                the stream if it `uses_up`.
                """
                steps = [state, *(f"{state} {cycle + 1}" for cycle in range(cycles)), then]
                for step, following in pairwise(steps):
                    with m.State(step):
                        if step == state:
                            m.d.sync += operands
                            m.d.comb += self.unknowns.ready.eq(uses_up)
                        with m.If(self.unknowns.valid if step == state and "fetch" in state else 1):
                            m.next = following

            with m.State("wait"):
                m.d.comb += self.verdicts.ready.eq(store.ready)
                m.d.sync += window.eq(self.verdicts.payload)
                with m.If(taken(self.verdicts)):
                    m.next = "fetch carry"
            compute("fetch carry", "fetch baseline", 0, *amplitude_operands(settings.carry_shift))
            compute("fetch baseline", "carry", 1, *amplitude_operands(settings.baseline_shift), uses_up=True)
            compute("carry", "baseline", 0, fitted.carry.eq(saturate(scaled, p.carry_bits)))
            with m.State("baseline"):
                m.d.sync += factor.eq(amplitude)
                flag(Flag.SINGULAR, saturated, window.flags)
                m.next = "add origin"
            with m.State("add origin"):
                level = origin.shift_left(p.amplitude_fraction)
                m.d.sync += report.baseline.eq(Mux(settings.invert, level - factor, level + factor))
                m.next = "fetch variance"
            power = settings.variance_shift + window.noise_level - (unknown.exponent << 1)
            compute("fetch variance", "scale variance", 2, value.eq(unknown.inverse), exponent.eq(power))
            inverse = Mux(scaled < 0, 0, saturate(scaled, p.variance_bits + 1))
            compute("scale variance", "variance", 1, chain.eq(inverse), factor.eq(settings.variance_scale))
            with m.State("variance"):
                m.d.sync += report.variance.eq(round_off(product, p.scale_fraction))
                m.d.sync += [report.flags.eq(window.flags), vector.eq(0)]
                flag(Flag.MISFIT, window.misfits[0])
                m.next = "fetch amplitude"
            compute("fetch amplitude", "amplitude", 2, *amplitude_operands(settings.basis_shift), uses_up=True)
            with m.State("amplitude"):
                m.d.sync += [
                    fitted.amplitudes.eq(Cat(fitted.amplitudes.as_value()[p.amplitude_bits :], amplitude)),
                    vector.eq(vector + 1),
                ]
                flag(Flag.SINGULAR, saturated)
                m.next = "fetch amplitude"
                with m.If(vector == p.basis_vectors - 1):
                    m.next = "check"
            with m.State("check"):
                m.d.sync += steepness.eq(abs(slope) << settings.slope_shift)
                flag(Flag.TRUNCATED, (window.length - window.offsets[0])[: p.span_bits] <= settings.rise)
                flag(Flag.UNCERTAIN, report.variance > settings.max_variance)
                if p.full_range:
                    with m.If(settings.coarse_variance):
                        m.d.sync += report.variance.eq(report.variance.shift_left(COARSE_VARIANCE_BITS))
                m.next = "start division"
            with m.State("start division"):
                m.d.comb += divider.start.eq(1)
                m.d.sync += timed.eq(steepness < height.shift_left(p.shift_bits - p.time_fraction))
                m.next = "divide"
            with m.State("divide"):
                m.d.sync += distance.eq(Mux(timed, divider.quotient, 0))
                with m.If(~divider.busy):
                    m.next = "time"
            with m.State("time"):
                least = Cat(settings.least_height, *[settings.least_height_top] if p.full_range else [])
                low = height.shift_right(p.amplitude_fraction) < least
                mistimed = ~timed | (distance > settings.max_shift) | low
                nominal = (window.start.shift_left(PHASE_BITS) + onset).shift_left(p.time_fraction - PHASE_BITS)
                m.d.sync += [
                    report.arrival.eq(nominal + Mux(slope < 0, distance, -distance)),
                    chain.eq(settings.curvature),
                    timed.eq(~mistimed),
                ]
                flag(Flag.MISTIMED, mistimed)
                m.next = "bend"
            compute("bend", "share", 1, factor.eq(distance))
            compute("share", "correction", 1, chain.eq(round_off(product, p.time_fraction)))
            to_share = p.time_fraction + p.curvature_fraction - p.correction_fraction
            share = Mux(timed, round_off(product, to_share) - settings.mean_correction, 0)
            compute("correction", "height", 1, chain.eq(share), factor.eq(height))
            with m.State("height"):
                corrected = wire(m, height + round_off(product, p.correction_fraction), "corrected")
                m.d.sync += report.height.eq(saturate(corrected, p.amplitude_bits))
                flag(Flag.SINGULAR, overflows(corrected, p.amplitude_bits))
                m.next = "send fitted"
            with m.State("send fitted"):
                m.d.comb += self.fitted.valid.eq(1)
                with m.If(self.fitted.ready):
                    m.next = "send report"
            with m.State("send report"):
                m.d.comb += self.reports.valid.eq(1)
                with m.If(self.reports.ready):
                    m.d.sync += [
                        window.offsets.eq(window.offsets.as_value()[p.span_bits :]),
                        window.gap.eq(window.offsets[1] - window.offsets[0]),
                        window.misfits.eq(window.misfits[1:]),
                        window.report.eq(window.report - 1),
                        window.serial.eq(window.serial + 1),
                    ]
                    if p.has_phases:
                        m.d.sync += window.phases.eq(window.phases.as_value()[PHASE_BITS:])
                    m.next = "fetch variance"
                    with m.If(window.report == 1):
                        m.next = "wait"
        m.d.comb += self.idle.eq(self.verdicts.ready)
        return with_readback(m, self)
