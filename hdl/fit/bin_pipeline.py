"""The datapath of `hdl.fit.columns`: table look-ups, each pulse's share of a bin, and the bin's data."""

from collections.abc import Sequence

from amaranth.hdl import Array, Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import data

from ...model.spec import grid
from ...model.spec.constants import DAMPING_BITS
from ..lib.arithmetic import (
    add_rounded,
    below,
    data_reg,
    delayed,
    extended,
    overflows,
    round_column,
    round_off,
    saturate,
    shift_down,
    subtract_rounded,
    wire,
)
from ..lib.block import ConfigurableBlock
from ..lib.curve import interpolate
from ..lib.memory import ram, suits_blocks
from ..lib.payloads import Payloads
from ..lib.pipeline import Stage, entrance, fields
from ..lib.products import Product, multiply

_LABELS = ("baseline", "own", "priming", "bin_end", "begun", "last")
"""What every stage knows of its step."""


class BinPipeline:
    """Adds to `block` a pipeline that takes a `step` in every cycle, never stalls, and has terms in its `last` stage.

    A table holds the sum of a whitened shape from each lag on, so its fall between two lags is the sum over that bin. A
    step reads tables at the `time` at which its bin ends:

    * a `tail` step, those of the reported pulse in `slot` from `vector` on, one for each interpolator, and sums their
      falls times the pulse's amplitudes;
    * a `baseline` step, the baseline's, and sends its term with the bin's `total` less that sum as the data;
    * an `own` step, that of one `vector` of the window's pulse in `slot`, and sends its term.

    A `primer` only gives the next bin its starting value, and has no fall. While `priming`, no term is sent. Steps that
    read one table for one slot must be 2 cycles apart.

    `filling` stores the pulse `filled` in its slot. `died` says that the tail in the slot `dead` has ended, and
    `saturated` that a bin's data overflowed.
    """

    def __init__(self, m: Module, block: ConfigurableBlock, window: data.View, settings: data.View) -> None:
        p, payloads = block.parameters, Payloads(block.parameters)
        self._m, self._p, self._settings, self._units = m, p, settings, range(min(p.interpolators, p.basis_vectors))
        slot = range(p.tails + p.pulses)
        layout = dict.fromkeys(("tail", "baseline", "own", "primer", "priming", "bin_end", "last"), 1)
        layout |= {"slot": slot, "vector": range(p.basis_vectors), "begun": range(p.pulses + 1), "time": p.span_bits}
        layout |= payloads.fit_damping
        step = self.step = Signal(data.StructLayout(layout | {"total": signed(p.carry_bits), "extra": p.coarsest}))
        start = data.StructLayout({"onset": signed(p.span_bits + 1), **payloads.phase})
        self.filling = Signal(name="filling")
        self.filled = Signal(data.StructLayout({"slot": slot, "amplitudes": payloads.amplitudes, **start.members}))
        write, read = ram(m, "onsets", start, len(slot), in_blocks=suits_blocks(p, start.size, len(slot)))
        m.d.comb += [write.en.eq(self.filling), write.addr.eq(self.filled.slot), read.addr.eq(step.slot)]
        m.d.comb += [write.data[name].eq(self.filled[name]) for name in start.members]

        entered = entrance(m, p, "bin", Const(1), step.tail | step.baseline | step.own, **fields(step))
        issued, passed = entered.then(entered.names), (*_LABELS, "tail", "primer", "slot", "vector", "total", "extra")
        passed += tuple(payloads.fit_damping)
        onset = Mux(issued["baseline"], delayed(m, -window.age, "last_break"), read.data.onset)
        found = issued.then((*passed, "time"), onset=onset, **{name: read.data[name] for name in payloads.phase})
        timed = found.then((*passed, *payloads.phase), lag=(found["time"] - found["onset"])[: p.span_bits + 1])
        inside = wire(m, timed.valid & (timed["lag"] < settings.length), "inside")
        self.died = delayed(m, timed.valid & timed["tail"] & ~inside, "died")
        self.dead = delayed(m, timed["slot"], "dead")
        place = {"position": timed["lag"]}
        if p.has_phases:
            fine = ~timed["baseline"] & (1 if p.compact else settings.use_phases)
            place = {"fine": fine, "position": Mux(fine, Cat(timed["phase"], timed["lag"]), timed["lag"])}
        reads = {f"reads_{k}": self._reads(timed, k) for k in range(p.basis_vectors)}
        wanted = {f"basis_{k}": inside & reads[f"reads_{k}"] for k in range(p.basis_vectors)}
        asked = timed.then(passed, **reads, **wanted, step=inside & timed["baseline"], **place)
        asked.has(channel=window.channel)  # It holds for the whole window, so it needs no registers on the way.
        if p.compact:
            asked.has(slope_shift=settings.slope_shift)
        tables = [[f"basis_{k}" for k in range(p.basis_vectors)[n :: len(self._units)]] for n in self._units]
        tables[0].append("step")
        self.last = self._send(self._sum_tails(self._weigh(*interpolate(m, block, asked, tables, (*passed, *reads)))))

    def _reads(self, now: Stage, vector: int) -> Value:
        """Whether this step reads that basis vector."""
        with_others = now["tail"] & (now["vector"] == vector - vector % len(self._units))
        return with_others | now["own"] & (now["vector"] == vector)

    def _each(self, name: str) -> list[str]:
        return [f"{name}_{n}" for n in self._units]

    def _weigh(self, reading: Stage, read: Stage) -> Stage:
        """From each interpolator's value to its `column`, which is the weighted fall since the last bin."""
        m, p, earlier = self._m, self._p, {}
        for n in self._units:
            # The baseline's last value has the word after the last slot's.
            value, groups = read[f"value_{n}"], -(-(p.basis_vectors - n) // len(self._units))
            write, port = ram(m, f"before_{n}", value.shape(), (p.tails + p.pulses + 1) << (groups - 1).bit_length())
            group = Array(k // len(self._units) for k in range(p.basis_vectors))[reading["vector"]]
            slot = Mux(reading["baseline"], p.tails + p.pulses, reading["slot"])
            uses = Cat(read[f"reads_{k}"] for k in range(n, p.basis_vectors, len(self._units))).any()
            uses = wire(m, uses | read["baseline"] if n == 0 else uses, f"uses_{n}")
            m.d.comb += [port.addr.eq(Cat(Value.cast(group)[: (groups - 1).bit_length()], slot)), write.data.eq(value)]
            m.d.comb += [write.addr.eq(delayed(m, port.addr, f"before_{n}_at")), write.en.eq(read.valid & uses)]
            earlier |= {f"earlier_{n}": port.data, f"falls_{n}": uses & ~read["primer"]}
        passed = (*_LABELS, "tail", "slot", "vector", "total")
        damping = Payloads(p).fit_damping
        weights = Array(Const(w, grid.WEIGHT_FRACTION + 1) for w in grid.WEIGHTS[1 : (1 << p.coarsest) + 1].tolist())
        # The weights may become a block RAM, whose output is too slow to go straight into a multiplier.
        earlier["weight"] = weights[read["extra"]]
        recalled = read.then_unless(p.shallow, (*passed, "extra", *damping, *self._each("value")), **earlier)

        def fall(n: int) -> Value:
            difference = Mux(recalled[f"falls_{n}"], recalled[f"earlier_{n}"] - recalled[f"value_{n}"], 0)
            return difference[: p.table_bits + max((p.coarsest + 1) // 2, 1)].as_signed()

        fallen = recalled.then(
            (*passed, *damping, "weight"),
            **{f"fall_{n}": fall(n) for n in self._units},
            samples=recalled["extra"] + 1,
        )
        if damping:
            carry = (*passed, "samples", *self._each("fall"))
            cut = fallen.then((*carry, "weight"), cut=(fallen["weight"] * fallen["damping"])[DAMPING_BITS:])
            fallen = cut.then(carry, weight=(cut["weight"] - cut["cut"])[: len(cut["weight"])])
        products = {f"weighted_{n}": [Product(fallen[f"fall_{n}"], fallen["weight"])] for n in self._units}
        weighted = multiply(
            fallen, (*passed, "weight"), p.shallow, **products, area=[Product(fallen["samples"], fallen["weight"])]
        )
        to_even = self._settings.use_phases & ~weighted["baseline"] if p.has_phases else Const(0)
        columns = {
            f"column_{n}": round_column(weighted[f"weighted_{n}"], grid.WEIGHT_FRACTION, to_even)[: p.table_bits]
            for n in self._units
        }
        # The baseline's column is a constant as well as a transient. This is twice that constant.
        area = weighted["area"][:13].shift_left(grid.WEIGHT_FRACTION + 1) >> self._settings.step_drop
        rounded = weighted.then(
            (*passed, "weight"),
            **{name: column.as_signed() for name, column in columns.items()},
            area=Mux(weighted["baseline"], area[: p.table_bits + 1], 0),
        )
        rounded.has(amplitudes=self._amplitudes(weighted))
        return rounded

    def _amplitudes(self, before: Stage) -> Value:
        """Add the memory of the tails' amplitudes, and return in the next stage those of this one's slot."""
        m, filled = self._m, self.filled
        bits, tails = len(filled.amplitudes.as_value()), self._p.tails
        write, read = ram(m, "amplitudes", bits, tails, in_blocks=suits_blocks(self._p, bits, tails))
        m.d.comb += [write.en.eq(self.filling & below(filled.slot, self._p.tails))]
        m.d.comb += [write.addr.eq(filled.slot), write.data.eq(filled.amplitudes), read.addr.eq(before["slot"])]
        return read.data

    def _sum_tails(self, now: Stage) -> Stage:
        """From the columns to each term's `value`, and at the baseline to the weighted `total` and its `tails`."""
        m, p, units = self._m, self._p, len(self._units)
        amplitudes = [now["amplitudes"].word_select(k, p.amplitude_bits).as_signed() for k in range(p.basis_vectors)]

        def amplitude(n: int) -> Value:
            return _first_that([(now["vector"] == k - n, amplitudes[k]) for k in range(n, p.basis_vectors, units)])

        # The first multiplier has no tail to work on in a baseline step, and so weighs the bin's total.
        operands = {f"amplitude_{n}": Mux(now["tail"], amplitude(n), 0) for n in self._units}
        operands["amplitude_0"] = Mux(now["baseline"], now["total"], amplitude(0))
        operands |= {f"factor_{n}": now[f"column_{n}"] for n in self._units}
        operands["factor_0"] = Mux(now["baseline"], now["weight"], now["column_0"])[: p.table_bits].as_signed()
        # Only one interpolator's column is not 0 in a step that sends a term.
        column = Cat(Cat(now[name][bit] for name in self._each("column")).any() for bit in range(p.table_bits))
        value = add_rounded(column, now["area"], 1)[: p.table_bits]
        chosen = now.then((*_LABELS, "tail"), **operands, value=value)
        products = [Product(chosen[f"amplitude_{n}"], chosen[f"factor_{n}"]) for n in self._units]
        multiplied = multiply(chosen, (*_LABELS, "tail", "value"), p.shallow, product=products)
        tails = data_reg(signed(p.table_bits + p.amplitude_bits + (p.tails * p.basis_vectors).bit_length()), "tails")
        with m.If(multiplied.valid & multiplied["baseline"]):
            m.d.sync += tails.eq(0)
        with m.Elif(multiplied.valid & multiplied["tail"]):
            m.d.sync += tails.eq(tails + multiplied["product"])
        # Any tail that needs more than these bits saturates the data.
        halves, lost = shift_down(tails.shift_left(1), self._settings.basis_shift, 3, p.residual_bits + 3)
        total = extended(round_off(multiplied["product"], grid.WEIGHT_FRACTION), p.residual_bits)
        return multiplied.then((*_LABELS, "value"), halves=halves, lost=lost, total=total)

    def _send(self, now: Stage) -> Stage:
        m, p, passed = self._m, self._p, (*_LABELS, "value")
        halves, lost = shift_down(now["halves"], self._settings.basis_shift[:3], 0, p.residual_bits + 3)
        shifted = now.then_unless(p.shallow, (*passed, "total"), halves=halves, lost=now["lost"] | lost)
        # If high bits were lost, the highest that is left is made to stand for them.
        low, high, sign = shifted["halves"][:-2], shifted["halves"][-2], shifted["halves"][-1]
        halves = Cat(low, Mux(shifted["lost"], ~sign, high), sign)
        less = shifted.then(passed, residual=subtract_rounded(shifted["total"], halves.as_signed(), 1))
        sends = less.valid & (less["baseline"] | less["own"]) & ~less["priming"]
        held = data_reg(signed(p.residual_bits), "data")
        with m.If(less.valid & less["baseline"]):
            m.d.sync += held.eq(saturate(less["residual"], p.residual_bits))
        self.saturated = sends & less["baseline"] & overflows(less["residual"], p.residual_bits)
        last = less.then(("bin_end", "begun", "last", "value"), valid=sends)
        last.has(data=held)
        return last


def _first_that(choices: Sequence[tuple[Value, Value]]) -> Value:
    """The first value whose condition holds, or else the last."""
    (condition, value), *others = choices
    return Mux(condition, value, _first_that(others)) if others else value
