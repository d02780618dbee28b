"""Turns each window's solution into events. `model.fixed.fit.reporter` has the equations."""

from collections.abc import Iterator
from contextlib import contextmanager

from amaranth.hdl import Array, Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import data, stream
from amaranth.lib.wiring import Out

from ...model.spec.constants import COARSE_VARIANCE_BITS, LONE_RISE_BITS, MIDDLE_PHASE, PHASE_BITS
from ...model.spec.events import Flag
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import EXPONENT, absolute, data_reg, delayed, extended, negated_if, overflows, saturate, wire
from ..lib.block import ConfigurableBlock, sink, source, taken
from ..lib.payloads import Payloads
from ..lib.pipeline import fields
from ..lib.serial import Divider, Multiplier, Scaler
from ..lib.storage import ChannelStore, SettingsFile, configured, with_readback

_SHORT_SETTINGS = (
    *("carry_shift", "baseline_shift", "signed_input", "invert", "basis_shift", "slope_shift", "variance_shift"),
    *("variance_scale", "arrival", "rise", "mean_correction", "least_height"),
)
_LONG_SETTINGS = ("max_shift", "max_variance", "curvature")
_FEW_CHANNELS = 64
"""A compact core with no more keeps all its settings in one memory. In any other the long ones have their own, so that
the rest can be narrow, and so that its modules are those that were released."""


class Reporter(ConfigurableBlock):
    """Works out each reported pulse's height, arrival time, variance, baseline and flags.

    It takes a window's header from `verdicts`, the baseline from `unknowns`, and then each pulse to report from
    `pulses`, with its own unknowns. Each goes out on `fitted`, for later windows to subtract, and then on `reports`.
    Its arithmetic is serial, so a window takes about 35 cycles, and a pulse 150.
    """

    verdicts: stream.Interface
    pulses: stream.Interface
    unknowns: stream.Interface
    fitted: stream.Interface
    reports: stream.Interface
    idle: Signal

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        ports = {
            "verdicts": sink(payloads.verdict),
            "pulses": sink(payloads.pulse),
            "unknowns": sink(payloads.unknown),
            "fitted": source(payloads.fitted),
            "reports": source(payloads.report),
            "idle": Out(1),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p = Module(), self.parameters
        window, pulse = (
            data_reg(self.verdicts.payload.shape(), "window"),
            data_reg(self.pulses.payload.shape(), "pulse"),
        )
        fitted, report = (
            data_reg(self.fitted.payload.shape(), "fitted"),
            data_reg(self.reports.payload.shape(), "report"),
        )
        settings, loading = self._settings(m, window.channel)
        height, slope, drop = fitted.amplitudes[0], fitted.amplitudes[1], p.correction_fraction
        m.submodules.scaler = scaler = Scaler(p, max(p.solver_bits, p.variance_bits + 2))
        m.submodules.multiplier = multiplier = Multiplier(p, p.variance_bits + 1, p.amplitude_bits - 1, drop)
        most_steps = p.shift_bits + (1 << len(settings["slope_shift"])) - 1
        m.submodules.divider = divider = Divider(p, p.amplitude_bits - 1, most_steps)
        exponent, chain = data_reg(EXPONENT, "exponent"), data_reg(multiplier.a.shape(), "chain")
        vector, timed = data_reg(range(p.basis_vectors), "vector"), data_reg(1, "timed")
        distance, steepness = data_reg(p.shift_bits, "distance"), delayed(m, absolute(slope), "steepness")
        amplitude = delayed(m, saturate(scaler.scaled, p.amplitude_bits, scaler.overflowed), "amplitude")
        saturated = delayed(m, overflows(scaler.scaled, p.amplitude_bits) | scaler.overflowed, "saturated")
        corrected = delayed(m, height + multiplier.product, "corrected")
        baseline = self._baseline(m, window, settings, amplitude)
        shift = negated_if(distance, ~slope[-1])
        m.d.sync += report.arrival.eq(self._arrival(m, window, pulse, settings["arrival"], shift))
        least = Cat(settings["least_height"], settings.get("least_height_top", Cat()))
        if p.thorough:
            faint = settings["faint_height"]
            lone = delayed(m, faint.any() & (pulse.gap[LONE_RISE_BITS:] >= settings["rise"]), "lone")
            least = delayed(m, Mux(lone, faint, least), "least")
        low = delayed(m, height.shift_right(p.amplitude_fraction) < least, "low")
        truncated = delayed(m, delayed(m, window.length - pulse.offset, "after") <= settings["rise"], "truncated")
        far = delayed(m, distance > settings["max_shift"], "far")
        uncertain = delayed(m, report.variance[: p.variance_bits] > settings["max_variance"], "uncertain")
        power = delayed(m, settings["variance_shift"] + (window.noise_level + p.solver_fraction), "power")
        scale = Signal(signed(len(power) + 1), name="scale")  # The power of two for the unknown in hand.
        m.d.sync += exponent.eq(self.unknowns.payload.exponent + scale - p.solver_fraction)
        mean = data_reg(settings["mean_correction"].shape(), "mean")  # It is 0 until the product that it is taken from.
        product = wire(m, multiplier.product[: len(chain)] - mean, "product")
        m.d.comb += [
            *(scaler.value.eq(self.unknowns.payload.value), scaler.exponent.eq(exponent), multiplier.a.eq(chain)),
            # The slope's table was scaled up, which further steps of the division undo.
            divider.dividend.eq(steepness.shift_left(most_steps - p.shift_bits + p.time_fraction)),
            *(divider.divisor.eq(height), divider.steps.eq(p.shift_bits + settings["slope_shift"])),
            *(self.fitted.payload.eq(fitted), self.reports.payload.eq(report)),
            *(
                port.payload[name].eq(window[name])
                for port in (self.fitted, self.reports)
                for name in ("channel", "serial")
            ),
            *(port.payload.gap.eq(pulse.gap) for port in (self.fitted, self.reports)),
            *(self.fitted.payload[name].eq(pulse[name]) for name in Payloads(p).phase),
            *(self.reports.payload[name].eq(pulse[name]) for name in Payloads(p).forced),
            self.fitted.payload.last.eq(window.report == 1),
            self.fitted.payload.failed.eq((report.flags & (Flag.SINGULAR | Flag.CLIPPED).value).any()),
            self.fitted.payload.misfit.eq(window.misfits[0]),
            self.reports.payload.amplitude.eq(height),
            *(self.reports.payload[name].eq(fitted.amplitudes[k]) for k, name in enumerate(p.extras, 2)),
        ]

        def flag(which: Flag, condition: Value, flags: Value = report.flags) -> None:
            with m.If(condition):
                m.d.sync += flags[which.bit_length() - 1].eq(1)

        @contextmanager
        def scaling(state: str, shift: Value, then: str, uses_up: bool = True) -> Iterator[None]:
            """Add states that scale the next unknown by 2^`shift`. The body runs when `scaler.scaled` is ready."""
            with m.State(state):
                m.d.comb += scale.eq(shift)
                with m.If(self.unknowns.valid):
                    m.next = f"{state}: start"
            with m.State(f"{state}: start"):
                m.d.comb += [scaler.start.eq(1), self.unknowns.ready.eq(uses_up)]
                m.next = f"{state}: wait"
            with m.State(f"{state}: wait"), m.If(~scaler.busy):
                m.next = then
                yield

        @contextmanager
        def multiplying(state: str, b: Value, fraction: int, then: str) -> Iterator[None]:
            """Add states that multiply `chain` by `b`, with `fraction` bits rounded off, and then run the body."""
            with m.State(state):
                m.d.comb += [multiplier.start.eq(1), multiplier.b.eq(b.shift_left(drop - fraction))]
                m.next = f"{state}: wait"
            with m.State(f"{state}: wait"), m.If(~multiplier.busy):
                m.next = then
                yield

        with m.FSM():
            with m.State("wait"):
                m.d.comb += [self.verdicts.ready.eq(1), self.idle.eq(1)]
                m.d.sync += window.eq(self.verdicts.payload)
                with m.If(self.verdicts.valid):
                    m.next = "load"
            with m.State("load"), m.If(~loading):
                m.next = "carry"
            with scaling("carry", settings["carry_shift"], "baseline", uses_up=False):
                m.d.sync += fitted.carry.eq(saturate(scaler.scaled, p.carry_bits, scaler.overflowed))
            with scaling("baseline", settings["baseline_shift"], "add origin"):
                pass
            with m.State("add origin"):
                m.d.sync += report.baseline.eq(baseline)
                flag(Flag.SINGULAR, saturated, window.flags)
                m.next = "pulse"
            with m.State("pulse"):
                m.d.comb += self.pulses.ready.eq(1)
                m.d.sync += [pulse.eq(self.pulses.payload), report.flags.eq(window.flags), vector.eq(0)]
                flag(Flag.MISFIT, window.misfits[0])
                with m.If(self.pulses.valid):
                    m.next = "amplitude"
            with scaling("amplitude", settings["basis_shift"], "keep amplitude"):
                pass
            with m.State("keep amplitude"):
                m.d.sync += fitted.amplitudes.eq(Cat(fitted.amplitudes.as_value()[p.amplitude_bits :], amplitude))
                m.d.sync += vector.eq(vector + 1)
                flag(Flag.SINGULAR, saturated)
                with m.Switch(vector):
                    with m.Case(0):
                        m.next = "inverse"
                    with m.Case(p.basis_vectors - 1):
                        m.next = "check"
                    with m.Default():
                        m.next = "amplitude"
            with scaling("inverse", power, "variance"):
                inverse = saturate(scaler.scaled, p.variance_bits + 1, scaler.overflowed)
                m.d.sync += chain.eq(Mux(scaler.scaled[-1], 0, inverse))
            with m.State("variance"):
                m.d.comb += multiplier.start.eq(1)
                m.d.comb += multiplier.b.eq(settings["variance_scale"].shift_left(drop - p.scale_fraction))
                m.next = "amplitude"
            with m.State("check"):
                flag(Flag.TRUNCATED, truncated)
                m.next = "divide"
            with m.State("divide"):
                m.d.comb += divider.start.eq(1)
                m.d.sync += timed.eq(steepness[p.shift_bits - p.time_fraction :] < height)
                m.next = "distance"
            with m.State("distance"), m.If(~divider.busy & ~multiplier.busy):
                fits = wire(m, timed & ~divider.quotient[p.shift_bits :].any(), "fits")
                m.d.sync += [distance.eq(Mux(fits, divider.quotient, 0)), timed.eq(fits)]
                m.d.sync += report.variance.eq(multiplier.product[: p.variance_bits])
                m.next = "compare"
            with m.State("compare"):
                m.next = "time"
            with m.State("time"):
                mistimed = wire(m, ~timed | far | low, "mistimed")
                m.d.sync += [
                    chain.eq(settings["curvature"]),
                    mean.eq(0),
                    timed.eq(~mistimed),
                ]
                flag(Flag.MISTIMED, mistimed)
                flag(Flag.UNCERTAIN, uncertain)
                with m.If(settings.get("coarse_variance", 0)):
                    m.d.sync += report.variance.eq(report.variance.shift_left(COARSE_VARIANCE_BITS))
                m.next = "bend"
            with multiplying("bend", distance, p.time_fraction, "share"):
                m.d.sync += chain.eq(product)
                m.d.sync += mean.eq(settings["mean_correction"])
            with multiplying("share", distance, p.time_fraction + p.curvature_fraction - drop, "correction"):
                m.d.sync += chain.eq(product)
            with multiplying("correction", Mux(timed, height, 0), drop, "height"):
                pass
            with m.State("height"):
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
                    m.d.sync += [window.misfits.eq(window.misfits[1:]), window.report.eq(window.report - 1)]
                    m.d.sync += window.serial.eq(window.serial + 1)
                    m.next = "pulse"
                    with m.If(window.report == 1):
                        m.next = "wait"
        return with_readback(m, self)

    def _settings(self, m: Module, channel: Value) -> tuple[dict[str, Value], Value]:
        """Load the settings as a verdict is taken. Returns them by name, and whether they are still on their way."""
        p, settings, loading = self.parameters, {}, []
        files = {"short_settings": _SHORT_SETTINGS, "long_settings": _LONG_SETTINGS}
        if p.compact and p.channels <= _FEW_CHANNELS:
            files = {"words": _SHORT_SETTINGS + _LONG_SETTINGS}
        for name, names in files.items():
            store = configured(m, self, name, SettingsFile(p, names))
            m.d.comb += [store.load.eq(taken(self.verdicts)), store.channel.eq(self.verdicts.payload.channel)]
            settings, loading = settings | fields(store.settings), [*loading, store.busy]
        if names := ("least_height_top", "coarse_variance") * p.full_range + ("faint_height",) * p.thorough:
            optional = configured(m, self, "optional", ChannelStore(p, names, sparse=True))
            m.d.comb += optional.load.eq(delayed(m, taken(self.verdicts), "opened"))
            m.d.comb += optional.channel.eq(channel)
            settings |= {name: delayed(m, value, name) for name, value in fields(optional.settings).items()}
        return settings, Cat(loading).any()

    def _baseline(self, m: Module, window: data.View, settings: dict[str, Value], level: Value) -> Value:
        """The baseline in the ADC's own counts, given its `level` above the window's origin."""
        p, invert = self.parameters, settings["invert"]
        upright = Cat(window.origin, window.origin[-3:].all()).as_signed() if p.full_range else window.origin
        origin = delayed(m, Mux(invert, ~extended(upright, p.sample_bits + 3), upright), "origin")
        # An inverted code is its complement plus 2¹⁶, and a signed one is less 2¹⁵.
        zero = Cat(settings["signed_input"], invert)
        moved = origin.shift_right(p.sample_bits - 1) + Array([0, -1, 2, 1])[zero]
        origin = delayed(m, Cat(origin[: p.sample_bits - 1], moved).as_signed(), "counts")
        signed_level = level ^ invert.replicate(len(level)).as_signed()
        sum_ = Cat(invert, Const(0, p.amplitude_fraction), origin).as_signed() + Cat(invert, signed_level).as_signed()
        return sum_.shift_right(1)

    def _arrival(self, m: Module, window: data.View, pulse: data.View, arrival: Value, shift: Value) -> Value:
        """The pulse's arrival time, given the `shift` from its trigger. It follows its inputs by 4 cycles."""
        p, phase = self.parameters, pulse.phase if self.parameters.has_phases else MIDDLE_PHASE
        onset = delayed(m, pulse.offset + arrival, "onset")
        nominal = delayed(
            m, onset.shift_left(PHASE_BITS) + delayed(m, MIDDLE_PHASE - Value.cast(phase), "early"), "nominal"
        )
        within = delayed(m, nominal.shift_left(p.time_fraction - PHASE_BITS) + delayed(m, shift, "shift"), "within")
        return Cat(within[: p.time_fraction], window.start + within.shift_right(p.time_fraction))
