"""What looks after a hardened core: clearing and scrubbing its memories, counting upsets, and the watchdog."""

from typing import Any

from amaranth.hdl import Module, Signal
from amaranth.lib.wiring import In, Out

from ...model.spec.parameters import Parameters
from ..lib.block import Block, Payloads
from .secded import FINDINGS, ORDERS

_SETTLING = 64
"""The least cycles of a restart. They outlast a reset's 16, and bring cleared words through to the findings."""


class Watchdog(Block):
    """After reset it holds the lane in `restart` while every memory is cleared. Then it scrubs the calibration, a word
    of each memory every 2 cycles, except while the bus is `calibrating`.

    The lane restarts in the same way, but keeps its calibration, if a word of its state is beyond correction or it has
    been `waiting` for `patience` cycles without `progress`. Cycles in which it is `blocked` from outside do not count.
    It is `damaged` from when a word of calibration is beyond correction until a whole round of scrubbing finds none.
    """

    def __init__(self, parameters: Parameters, patience: int) -> None:
        self._patience, self.deepest, self.deepest_calibration = patience, 1, 1
        super().__init__(
            parameters,
            {
                "findings": In(FINDINGS),
                **dict.fromkeys(("calibrating", "waiting", "progress", "blocked"), In(1)),
                "orders": Out(ORDERS),
                "restart": Out(1, init=1),
                "damaged": Out(1),
                "counts": Out(Payloads(parameters).upsets),
            },
        )

    def elaborate(self, platform: Any) -> Module:
        m, orders, counts = Module(), self.orders, self.counts
        found, waited, seen = Signal(FINDINGS), Signal(range(self._patience + 1)), Signal()
        cold, address, second = Signal(init=1), Signal.like(orders.address), Signal()
        m.d.sync += [found.eq(self.findings), second.eq(orders.scrub & ~second)]
        m.d.comb += [
            orders.address.eq(address),
            orders.clear_state.eq(self.restart),
            orders.clear_calibration.eq(cold),
            orders.scrub.eq(~self.calibrating),
            orders.repair.eq(second & orders.scrub & ~self.restart),
        ]
        with m.If(self.restart):
            m.d.sync += [address.eq(address + 1), waited.eq(0), second.eq(0)]
            with m.If(address == self.deepest):
                m.d.sync += cold.eq(0)
            with m.If(address == self.deepest + _SETTLING):
                m.d.sync += [address.eq(0), self.restart.eq(0)]
        with m.Else():
            m.d.sync += [counts.corrected.eq(counts.corrected + found.corrected), waited.eq(waited + ~self.blocked)]
            with m.If(self.progress | ~self.waiting):
                m.d.sync += waited.eq(0)
            with m.If(orders.repair):
                m.d.sync += address.eq(address + 1)
                with m.If(address == self.deepest_calibration + _SETTLING):
                    m.d.sync += [address.eq(0), self.damaged.eq(seen), seen.eq(0)]
            with m.If(found.lost_calibration):
                m.d.sync += [self.damaged.eq(1), seen.eq(1)]
            with m.If(found.lost_state | (found.lost_calibration & ~self.damaged)):
                m.d.sync += counts.uncorrected.eq(counts.uncorrected + 1)
            with m.If(found.lost_state | (waited == self._patience)):
                m.d.sync += [address.eq(0), self.restart.eq(1), counts.restarts.eq(counts.restarts + 1)]
        return m
