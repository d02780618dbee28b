"""The datapath of `hdl.fit.chi_squared`: one multiplier and one squarer, which give first the limits and then χ²."""

from amaranth.hdl import Const, Module, Mux, Signal, Value, signed
from amaranth.lib import data

from ...model.spec.constants import LEAD_WEIGHT, SPARE_BINS
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import data_reg, extended, saturate, wire
from ..lib.memory import ram
from ..lib.pipeline import Stage, entrance, fields
from ..lib.products import Product, multiply

_LABELS = ("limit", "last", "segment")


class Excess:
    """Adds a pipeline that takes a `step` in every cycle, and never stalls.

    A step adds `factor` × `operand` to a sum that runs until a `final` step. That sum is the root of a `segment`'s χ²
    `limit`, or else the model's value in one of its bins, to be compared with the bin's `data`. Segment 0 is the lead,
    and each other is one pulse's bins. A window's limits come first and then its bins, each until the `last`.

    Once it has `finished`, `exceeded` has a bit for each segment that is over its limit. The caller clears that.
    `noise` is the squared residual that a bin may have.
    """

    def __init__(self, m: Module, p: Parameters, share_bits: int, noise: Value) -> None:
        self._m, self._p = m, p
        layout = {
            **dict.fromkeys(("valid", "final", "limit", "last"), 1),
            "factor": signed(max(p.table_bits, share_bits + 1)),  # A term of a column, or a share of a limit.
            "operand": signed(p.judged_bits),
            "data": signed(p.residual_bits),
            "segment": range(p.pulses + 1),
        }
        self.step = Signal(data.StructLayout(layout), name="step")
        self.exceeded = data_reg(p.pulses + 1, "exceeded")
        entered = entrance(m, p, "sum", Const(1), **fields(self.step))
        tested = self._test(self._square(entered.then(entered.names)), noise)
        # Each bin leaves its segment's verdict so far, so that of its last bin stands.
        with m.If(tested.valid):
            m.d.sync += self.exceeded.bit_select(tested["segment"], 1).eq(tested["over"])
        self.finished = tested.valid & tested["last"]

    def _square(self, issued: Stage) -> Stage:
        """From the steps to the `square` of each limit's root, or of each bin's residual."""
        m, p = self._m, self._p
        product = [Product(issued["operand"], issued["factor"])]
        multiplied = multiply(issued, (*_LABELS, "final", "data"), p.shallow, product=product)

        # A sum starts from the half that rounds it, which saves an adder.
        root_drop = p.allowance_fraction + p.misfit_drop
        root_half = 1 << root_drop - 1
        residual_half = 1 << p.judged_fraction + p.misfit_drop - 1
        # It is exact over a term for each column.
        total = Signal(signed(p.judged_bits + len(issued["factor"]) + p.columns.bit_length()), init=root_half)
        more = wire(m, total + multiplied["product"], "more")
        with m.If(multiplied.valid):
            m.d.sync += total.eq(more)
        # As the last word on the sum, this joins the flip-flops' own reset, and takes no multiplexer.
        with m.If(multiplied.valid & multiplied["final"]):
            limit_is_next = multiplied["limit"] ^ multiplied["last"]
            m.d.sync += total.eq(residual_half)
            m.d.sync += total[root_drop - 1].eq(limit_is_next)
            m.d.sync += total[residual_half.bit_length() - 1].eq(~limit_is_next)
        summed = multiplied.then((*_LABELS, "data"), valid=multiplied.valid & multiplied["final"], total=more)

        less = summed.then(
            _LABELS,
            # It has a bit less than a residual, so that a residual which saturates is always too much.
            root=saturate(summed["total"].shift_right(root_drop), p.misfit_bits - 1),
            residual=(summed["total"].shift_right(p.judged_fraction) - summed["data"]).shift_right(p.misfit_drop),
        )
        limited = less.then(_LABELS, value=Mux(less["limit"], less["root"], saturate(less["residual"], p.misfit_bits)))
        return limited.then(_LABELS, square=(limited["value"] * limited["value"])[: 2 * p.misfit_bits - 1])

    def _test(self, squared: Stage, noise: Value) -> Stage:
        """Store the limits. Then sum each segment's excess χ², and say after each bin whether it is `over`."""
        m, p = self._m, self._p
        # A root is positive, and has 2 bits fewer than a signed residual.
        write, read = ram(m, "limits", 2 * (p.misfit_bits - 2), p.pulses + 1, domain="comb")
        # The lead's limit comes last. Dividing it stands for multiplying the lead's excess.
        lead_limit = squared["square"][LEAD_WEIGHT.bit_length() - 1 :]
        m.d.comb += [
            write.en.eq(squared.valid & squared["limit"]),
            write.addr.eq(squared["segment"]),
            write.data.eq(Mux(squared["last"], lead_limit, squared["square"])),
        ]

        last_segment = Signal.like(squared["segment"], name="last_segment")
        after_limit = Signal(name="after_limit")
        with m.If(squared.valid):
            m.d.sync += last_segment.eq(squared["segment"])
            m.d.sync += after_limit.eq(squared["limit"])
        binned = squared.then(
            ("last", "segment"),
            valid=squared.valid & ~squared["limit"],
            opens=after_limit | (squared["segment"] != last_segment),
            beyond=squared["square"] - noise,
        )
        # It is exact over the longest window, and negative where the noise is less than was allowed.
        excess = data_reg(signed(len(squared["square"]) + p.rows.bit_length() + 1), "excess")
        # It starts 1 below the negative of the spare bins' noise, which takes no adder.
        start = ~extended(noise.shift_left(SPARE_BINS.bit_length() - 1), len(excess))
        with m.If(binned.valid):
            m.d.sync += excess.eq(Mux(binned["opens"], start, excess) + binned["beyond"])
        m.d.comb += read.addr.eq(binned["segment"])
        added = binned.then(("last", "segment"), limit=read.data)
        return added.then(("last", "segment"), over=excess >= added["limit"])
