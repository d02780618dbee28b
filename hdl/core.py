"""The whole pulse processor."""

from typing import Any

from amaranth.hdl import Cat, Module, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import Out

from ..model.spec.parameters import Parameters
from ..model.spec.registers import DATA_BITS
from .fit.accumulator import Accumulator
from .fit.chi_squared import ChiSquared
from .fit.columns import IN_FLIGHT, Columns
from .fit.reporter import Reporter
from .fit.rounder import Rounder
from .fit.solver import Solver
from .fit.tail_level import TailLevel
from .frontend.delay import Delay
from .frontend.trigger import Trigger
from .frontend.whitener import Whitener
from .frontend.windower import Windower
from .lib.block import Block, Payloads, sink, source, taken
from .lib.pipeline import queue
from .lib.storage import with_readback

WAITING_ELEMENTS = 32


class Core(Block):
    """Samples of any channels, in any order, go in; events come out, in order within each channel.

    Stalling `events` for long enough stalls `samples`, and loses nothing. Results do not depend on timing.
    For `channels` cycles after reset `config` is not ready and no sample moves on; every channel is then disabled.
    A configuration write takes effect in 2 cycles, and the word that `config` addresses, valid or not, is on
    `readback` within `READ_CYCLES`. `idle` says that nothing more will come out until more goes in.
    While `fitting`, an event is due. `crowded` says that half the room for waiting windows is taken.
    """

    def __init__(self, parameters: Parameters | None = None) -> None:
        parameters = parameters or Parameters()
        payloads = Payloads(parameters)
        super().__init__(
            parameters,
            {
                "config": sink(payloads.write),
                "readback": Out(DATA_BITS),
                "activity": source(payloads.activity, always_ready=True),
                "samples": sink(payloads.sample),
                "events": source(payloads.event),
                "crowded": Out(1),
                "fitting": Out(1),
                "idle": Out(1),
            },
        )

    def elaborate(self, platform: Any) -> Module:
        m, p = Module(), self.parameters
        m.submodules.trigger = trigger = Trigger(p)
        m.submodules.delay = delay = Delay(p)
        m.submodules.whitener = whitener = Whitener(p)
        m.submodules.windower = windower = Windower(p)
        m.submodules.columns = columns = Columns(p)
        m.submodules.accumulator = accumulator = Accumulator(p)
        m.submodules.solver = solver = Solver(p)
        m.submodules.judge = judge = ChiSquared(p)
        m.submodules.reporter = reporter = Reporter(p)
        m.submodules.prior = prior = TailLevel(p)
        m.submodules.rounder = rounder = Rounder(p)
        summaries, scales = (
            queue(m, name, getattr(judge, name).payload.shape(), IN_FLIGHT) for name in ("summaries", "scales")
        )
        # The accumulator is free again while the solver's first cell still divides.
        systems = queue(m, "systems", solver.i.payload.shape(), WAITING_ELEMENTS)
        solutions = queue(m, "solutions", solver.o.payload.shape(), WAITING_ELEMENTS)
        # The reporter takes none of a window's unknowns before the judge has sent them all.
        unknowns = queue(m, "unknowns", judge.unknowns.payload.shape(), max(p.columns, 16))
        for producer, consumer in [
            (wiring.flipped(self.samples), trigger.i),
            (trigger.o, delay.i),
            (delay.o, whitener.i),
            (whitener.o, windower.i),
            (windower.windows, columns.windows),
            (windower.sums, columns.sums),
            (columns.rows, accumulator.rows),
            (columns.summaries, summaries[0]),
            (summaries[1], judge.summaries),
            (accumulator.scales, scales[0]),
            (scales[1], judge.scales),
            (accumulator.elements, systems[0]),
            (systems[1], solver.i),
            (solver.o, solutions[0]),
            (solutions[1], judge.elements),
            (accumulator.terms, judge.terms),
            (judge.unknowns, unknowns[0]),
            (unknowns[1], reporter.unknowns),
            (judge.verdicts, reporter.verdicts),
            (reporter.fitted, columns.fitted),
            (reporter.reports, prior.i),
            (prior.o, rounder.i),
            (trigger.activity, wiring.flipped(self.activity)),
            (rounder.o, wiring.flipped(self.events)),
        ]:
            wiring.connect(m, producer, consumer)

        cleared = Signal(range(p.channels + 1))
        with m.If(~self.config.ready):
            m.d.sync += [cleared.eq(cleared + 1), self.config.ready.eq(cleared == p.channels - 1)]
        write, writing = Signal.like(self.config.payload, name="write"), Signal()
        m.d.sync += [
            write.eq(self.config.payload),
            writing.eq(taken(self.config) & (self.config.payload.channel < p.channels)),
        ]
        blocks = (trigger, whitener, windower, columns, reporter, prior)
        for block in (*blocks, judge):
            m.d.comb += [block.config.payload.eq(write), block.config.valid.eq(writing)]
            self.readbacks.append(block.readback)
        m.d.comb += self.idle.eq(Cat(block.idle for block in (*blocks, delay, rounder)).all())
        m.d.comb += self.crowded.eq(windower.crowded)
        m.d.comb += self.fitting.eq(
            windower.windows.valid | ~(columns.idle & reporter.idle & prior.idle & rounder.idle)
        )
        return with_readback(m, self)
