"""What all blocks share: a base class, and the payloads of the streams that join them."""

from typing import TYPE_CHECKING, Any

from amaranth.hdl import signed
from amaranth.lib import data, stream, wiring

from ...model.spec.events import FLAG_BITS, FRACTIONS, WIDTHS
from ...model.spec.packets import EVENT_COUNTS, SAMPLE_COUNTS, UPSET_COUNTS
from ...model.spec.parameters import Parameters
from ...model.spec.registers import ADDRESS_BITS, DATA_BITS

EXPONENT = signed(8)
"""A power of two by which a value is scaled."""
READ_CYCLES = 5
"""The most cycles from addressing a word of calibration to finding it on the core's `readback` port."""


class Block(wiring.Component):
    """A component whose ports depend on the parameters."""

    def __init__(self, parameters: Parameters, ports: dict[str, Any]) -> None:
        self.parameters = parameters
        self.readbacks: list[Any] = []
        super().__init__(ports)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...


def sink(payload: Any, *, always_ready: bool = False) -> Any:
    return wiring.In(stream.Signature(payload, always_ready=always_ready))


def source(payload: Any, *, always_ready: bool = False) -> Any:
    return wiring.Out(stream.Signature(payload, always_ready=always_ready))


def taken(port: Any) -> Any:
    """True in the cycle in which a stream transfers its payload."""
    return port.valid & port.ready


class Payloads:
    """The layouts for one set of parameters, in the order in which data meets them."""

    def __init__(self, p: Parameters) -> None:
        self.channel = channel = max((p.channels - 1).bit_length(), 1)
        level, amplitude = signed(p.level_bits), signed(p.amplitude_bits)
        pulses, columns = range(p.pulses + 1), range(p.columns + 1)
        marks = {"time": p.time_bits, "origin": p.sample_bits, "break": 1, "onset": 1, "clipped": 1}
        marks["noise_level"] = p.loudness_bits  # At an onset, and else 0.
        serial = range(p.tails)
        self.amplitudes = data.ArrayLayout(amplitude, p.basis_vectors)

        self.write = data.StructLayout({"channel": channel, "address": ADDRESS_BITS, "data": DATA_BITS})
        self.sample = data.StructLayout(
            # A `shed` sample is a break, and counts as lost.
            {"channel": channel, "sample": p.sample_bits, "break": 1, "shed": 1, "skipped": p.skip_bits}
        )
        self.reading = data.StructLayout({"channel": channel, "sample": p.sample_bits, "break": 1})
        self.counts = data.StructLayout(
            {n: bits for n, bits in (EVENT_COUNTS | SAMPLE_COUNTS).items() if n != "channel"}
        )
        self.upsets = data.StructLayout(UPSET_COUNTS)
        self.activity = data.StructLayout({"channel": channel, "fire": 1, "live": 1, "shed": 1, "skipped": p.skip_bits})
        self.marked = data.StructLayout(
            {
                "channel": channel,
                "value": p.sample_bits,
                "break": 1,
                "fire": 1,
                "noise_level": p.loudness_bits,
                "wrapped": 1,
                "flush": 1,  # The samples held before this break are wanted.
                "delay": range(p.delay_length),
                "skipped": p.skip_bits,
            }
        )
        self.delayed = data.StructLayout({"channel": channel, "level": level, **marks})
        self.whitened = data.StructLayout({"channel": channel, "value": signed(p.whitened_bits), **marks})
        self.window = data.StructLayout(
            {
                "channel": channel,
                "start": p.time_bits,
                "length": p.span_bits,
                "offsets": data.ArrayLayout(p.span_bits, p.pulses),  # Onsets from the start; 0 beyond `count`.
                "count": pulses,
                "report": pulses,
                "serial": serial,
                "rows": range(p.rows + 1),
                "carried": range(p.rows + 1),
                "gap": p.span_bits,
                "age": p.span_bits,
                "origin": p.sample_bits,
                "noise_level": p.loudness_bits,
                "flags": FLAG_BITS,
            }
        )
        self.verdict = data.StructLayout({**self.window.members, "misfits": p.pulses})
        # A row holds one sample more than its `extra`.
        self.summed = data.StructLayout({"total": signed(p.whitened_bits + p.coarsest), "extra": p.coarsest})
        # `used` are the columns that have begun. The rest are 0.
        row = {"data": signed(p.residual_bits), "used": columns, "carried": 1, "last": 1}
        self.row = data.StructLayout({"columns": data.ArrayLayout(signed(p.table_bits), p.columns), **row})
        self.term = data.StructLayout({"value": signed(p.table_bits), "row_end": 1, **row})
        self.scales = data.StructLayout({"exponents": data.ArrayLayout(6, p.columns), "data": 6})
        self.element = data.StructLayout(
            {
                "value": signed(p.solver_bits),
                "row_end": 1,
                "last": 1,
                "pivots": columns,  # Elimination steps still to do.
                "failed": 1,  # Complete on the last element.
            }
        )
        # A line of the solution, its diagonal element, and the exponents of its own column and of the data.
        self.unknown = data.StructLayout(
            {"value": signed(p.solver_bits), "inverse": signed(p.solver_bits), "exponent": 6, "data": 6}
        )
        self.fitted = data.StructLayout(
            {
                "channel": channel,
                "serial": serial,
                "gap": p.span_bits,
                "amplitudes": self.amplitudes,
                "carry": signed(p.carry_bits),
                "failed": 1,
                "misfit": 1,
                "last": 1,  # Of its window.
            }
        )
        measured = {
            "channel": channel,
            "arrival": p.time_bits + p.time_fraction,
            "height": amplitude,
            "variance": p.variance_bits,
            "baseline": signed(p.amplitude_bits + 1),
            "flags": FLAG_BITS,
            **dict.fromkeys(p.extras, amplitude),
        }
        self.report = data.StructLayout({**measured, "serial": serial, "gap": p.span_bits, "amplitude": amplitude})
        self.measured = data.StructLayout({**measured, "prior_level": amplitude})
        self.event = data.StructLayout(
            {
                "channel": channel,
                "arrival": p.time_bits + FRACTIONS["arrival"],
                **{name: bits if name == "variance" else signed(bits) for name, bits in WIDTHS.items()},
                "flags": FLAG_BITS,
                **dict.fromkeys(p.extras, signed(WIDTHS["height"])),
            }
        )

    def config_ports(self) -> dict[str, Any]:
        """`config.valid` writes a word. Valid or not, the word that `config` addresses comes back on `readback`,
        a few cycles later, and a block that does not hold that word gives 0."""
        return {"config": sink(self.write, always_ready=True), "readback": wiring.Out(DATA_BITS)}
