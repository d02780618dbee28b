"""The datapath of `hdl.fit.columns`: table look-ups, each pulse's share of a bin, and the finished bin."""

from amaranth.hdl import Array, Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import data, stream
from amaranth.lib.memory import ReadPort

from ...model.spec import grid
from ..lib.arithmetic import data_reg, overflows, round_column, round_off, saturate, wire
from ..lib.block import ConfigurableBlock
from ..lib.curve import interpolate
from ..lib.payloads import Payloads
from ..lib.pipeline import Stage, fields
from ..lib.storage import ram


class BinPipeline:
    """Adds logic to `block` that drives `bins`. It takes the fields of `step` while `advance` is high.

    A table holds the sum of a whitened shape from each lag on, so its fall between two lags is the sum over that bin. A
    `pulse` step reads the tables for the pulse in `slot`, at the bin's end. For a reported pulse the fall is a tail to
    take off the data, and for a new one it fills that pulse's columns. A `finish` step does the same for the baseline,
    and sends the bin. A step that is a `primer` only reads, to give the next step its starting values.

    `saturated` is high as a bin is sent whose data overflowed, and `finished` as the window's last is sent.
    """

    def __init__(
        self,
        m: Module,
        block: ConfigurableBlock,
        bins: stream.Interface,
        channel: Value,
        settings: data.View,
        amplitudes: ReadPort,
    ) -> None:
        p, equation = block.parameters, bins.payload
        layout = {
            **dict.fromkeys(("pulse", "finish", "primer", "carried", "last"), 1),
            "slot": range(p.tails + p.pulses + 1),
            "used": range(p.columns + 1),
            "lag": p.span_bits + 1,
            **Payloads(p).phase,
            "total": signed(p.carry_bits),
            "extra": p.coarsest,
        }
        self.step = Signal(data.StructLayout(layout), name="step")
        self.advance, self.saturated = Signal(name="advance"), Signal(name="saturated")
        vectors = [f"basis_{k}" for k in range(p.basis_vectors)]
        entered = Stage(m, "bin", self.advance, self.step.pulse | self.step.finish, **fields(self.step))
        use_phases, fine = settings.use_phases if p.has_phases else Const(0), {}
        if p.has_phases:
            phased = entered["pulse"] & use_phases
            fine = {"fine": phased, "position": Mux(phased, Cat(entered["phase"], entered["lag"]), entered["lag"])}
        issued = entered.then(entered.names, **fine)
        # These hold for the whole window, so they need no registers on the way.
        issued.has(channel=channel, length=settings.length)
        labels = ("pulse", "slot", "used", "carried", "last")
        passed = (*labels, "finish", "primer")
        reading, read = interpolate(m, block, issued, (*vectors, "step"), carry=(*passed, "total", "extra"))

        before = data.StructLayout({name: read[name].shape() for name in vectors})
        before_write, before_read = ram(m, "before", before, p.tails + p.pulses)
        step_before = data_reg(read["step"].shape(), "step_before")
        m.d.comb += [before_read.en.eq(self.advance), before_read.addr.eq(reading["slot"])]
        m.d.comb += [before_write.en.eq(read.valid & read["pulse"] & self.advance), before_write.addr.eq(read["slot"])]
        m.d.comb += [before_write.data[name].eq(read[name]) for name in vectors]
        with m.If(self.advance & read.valid & read["finish"]):
            m.d.sync += step_before.eq(read["step"])
        weights = grid.WEIGHTS[1 : (1 << p.coarsest) + 1].tolist()
        bits = p.table_bits + (p.coarsest + 1) // 2
        lost = read.then(
            (*passed, "total"),
            **{n: Mux(read["primer"], 0, before_read.data[n] - read[n])[:bits].as_signed() for n in vectors},
            step=step_before - read["step"],
            weight=Array(Const(weight, grid.WEIGHT_FRACTION + 1) for weight in weights)[read["extra"]],
            area=Array(Const(n * weight, 13) for n, weight in enumerate(weights, 1))[read["extra"]],
        )
        weighted = lost.then(
            (*passed, "area"), **{name: lost[name] * lost["weight"] for name in (*vectors, "step", "total")}
        )
        m.d.comb += [amplitudes.en.eq(self.advance), amplitudes.addr.eq(lost["slot"])]
        constant = weighted["area"].shift_left(grid.WEIGHT_FRACTION + 1) >> settings.step_drop
        rounded = weighted.then(
            passed,
            **{
                name: round_column(weighted[name], grid.WEIGHT_FRACTION, use_phases)[: p.table_bits].as_signed()
                for name in vectors
            },
            step=round_off(weighted["step"], grid.WEIGHT_FRACTION)[: p.table_bits].as_signed(),
            **{f"amplitude_{k}": amplitude for k, amplitude in enumerate(amplitudes.data)},
            total=round_off(weighted["total"], grid.WEIGHT_FRACTION),
            area=constant[: p.table_bits + 1],
        )
        multiplied = rounded.then(
            (*passed, "total"),
            **{f"product_{k}": rounded[name] * rounded[f"amplitude_{k}"] for k, name in enumerate(vectors)},
            baseline=(rounded["step"] + (rounded["area"] + 1)[1:])[: p.table_bits],
            columns=Cat(rounded[name] for name in vectors),
        )
        tails = Signal(signed(p.table_bits + p.amplitude_bits + (p.tails * p.basis_vectors).bit_length()))
        with m.If(self.advance & multiplied.valid):
            with m.If(multiplied["finish"]):
                m.d.sync += tails.eq(0)
            with m.Elif(multiplied["slot"] < p.tails):
                m.d.sync += tails.eq(tails + sum(multiplied[f"product_{k}"] for k in range(p.basis_vectors)))
        passed += ("total", "baseline", "columns")
        summed = multiplied.then(passed, tails=tails)
        shifted = summed.then(passed, halves=(summed["tails"] << 1) >> settings.basis_shift)
        done = shifted.then(
            (*labels, "baseline", "columns"),
            residual=shifted["total"] - round_off(shifted["halves"], 1),
            sends=shifted["finish"] & ~shifted["primer"],
        )

        # Pulse steps go on while the bin before waits to be taken.
        columns = [Signal(p.table_bits * p.basis_vectors, name=f"columns_{j}") for j in range(p.pulses)]
        sending = wire(m, done.valid & done["sends"], "sending")
        m.d.comb += self.advance.eq(~sending | ~bins.valid | bins.ready)
        with m.If(bins.ready):
            m.d.sync += bins.valid.eq(0)
        with m.If(sending & self.advance):
            m.d.comb += self.saturated.eq(overflows(done["residual"], p.residual_bits))
            m.d.sync += [
                bins.valid.eq(1),
                equation.columns.eq(Cat(done["baseline"], columns)),
                equation.data.eq(saturate(done["residual"], p.residual_bits)),
                equation.used.eq(done["used"]),
                equation.carried.eq(done["carried"]),
                equation.last.eq(done["last"]),
                Cat(columns).eq(0),
            ]
        for index, column in enumerate(columns):
            with m.If(done.valid & done["pulse"] & (done["slot"] == p.tails + index)):
                m.d.sync += column.eq(done["columns"])
        self.finished = wire(m, sending & self.advance & done["last"], "finished")
