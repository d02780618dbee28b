"""The watchdog of a hardened core. It clears and scrubs the memories, counts upsets, and restarts a stuck lane."""

from amaranth.hdl import Module, Signal
from amaranth.lib import data
from amaranth.lib.wiring import In, Out

from ...model.spec.parameters import Parameters
from ..lib.block import Block
from ..lib.payloads import Payloads
from .secded import FINDINGS, ORDERS

_SETTLING = 64
"""Cycles added to each sweep. They outlast the 16 that a reset needs, and let cleared words reach the findings."""


class Watchdog(Block):
    """Holds the lane in `restart` after reset, while its `orders` clear every memory, and then scrubs the calibration.

    To scrub is to read each word and write it back corrected. It does a word of each memory every 2 cycles, except
    while the bus is `calibrating`. The memories answer on `findings`, and `counts` are the housekeeping counters of
    upsets.

    The lane restarts in the same way, but keeps its calibration, if a word of its state is beyond correction, its
    blocks are out of step, or it has been `waiting` for `timeout` cycles without `progress`. Cycles in which it is
    `blocked` from outside do not count. `restarted` is high in the first cycle after such a restart.
    It is `damaged` from when a word of calibration is beyond correction until a whole round of scrubbing finds none.
    """

    findings: data.View
    calibrating: Signal
    waiting: Signal
    progress: Signal
    blocked: Signal
    orders: data.View
    restart: Signal
    restarted: Signal
    damaged: Signal
    counts: data.View

    def __init__(self, parameters: Parameters, timeout: int) -> None:
        self._timeout, self.deepest, self.deepest_calibration = timeout, 1, 1
        ports = {
            "findings": In(FINDINGS),
            **dict.fromkeys(("calibrating", "waiting", "progress", "blocked"), In(1)),
            "orders": Out(ORDERS),
            "restart": Out(1, init=1),
            "restarted": Out(1),
            "damaged": Out(1),
            "counts": Out(Payloads(parameters).upsets),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, orders, counts = Module(), self.orders, self.counts
        found = Signal(FINDINGS)
        waited = Signal(range(self._timeout + 1))
        seen = Signal()
        cold = Signal(init=1)
        warm = Signal()
        address = Signal.like(orders.address)
        second = Signal()
        m.d.sync += [found.eq(self.findings), second.eq(orders.scrub & ~second), self.restarted.eq(0)]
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
                m.d.sync += [address.eq(0), self.restart.eq(0), self.restarted.eq(warm)]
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
            with m.If(found.lost_state | (waited == self._timeout)):
                m.d.sync += [address.eq(0), self.restart.eq(1), warm.eq(1), counts.restarts.eq(counts.restarts + 1)]
        return m
