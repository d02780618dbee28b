"""The whole pulse processor."""

from amaranth.hdl import Cat, Module, Signal
from amaranth.lib import stream, wiring
from amaranth.lib.wiring import Out

from ..model.spec.parameters import Parameters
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
from .lib.block import ConfigurableBlock, sink, source, taken
from .lib.payloads import Payloads
from .lib.pipeline import add_fifo
from .lib.storage import with_readback

WAITING_ELEMENTS = 32
"""The depth of the FIFOs on either side of the solver."""


class Core(ConfigurableBlock):
    """Turns `samples` of any channels, in any order, into `events`, which are in order within each channel.

    Stalling `events` for long enough stalls `samples`, and loses nothing. Results do not depend on timing.

    For `channels` cycles after reset `config` is not ready and no sample moves on; every channel is then disabled. A
    configuration write takes effect in 2 cycles, and the word that `config` addresses, valid or not, is on `readback`
    within `READ_CYCLES`.

    `activity` tells the housekeeping counters of each sample. `crowded` says that half the room for waiting windows is
    taken, `fitting` that an event is due, and `idle` that nothing more will come out until more goes in.
    """

    activity: stream.Interface
    samples: stream.Interface
    events: stream.Interface
    crowded: Signal
    fitting: Signal
    idle: Signal

    def __init__(self, parameters: Parameters | None = None) -> None:
        parameters = parameters or Parameters()
        payloads = Payloads(parameters)
        ports = {
            "config": sink(payloads.write),
            "activity": source(payloads.activity, always_ready=True),
            "samples": sink(payloads.sample),
            "events": source(payloads.event),
            "crowded": Out(1),
            "fitting": Out(1),
            "idle": Out(1),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p = Module(), self.parameters
        m.submodules.trigger = trigger = Trigger(p)
        m.submodules.delay = delay = Delay(p)
        m.submodules.whitener = whitener = Whitener(p)
        m.submodules.windower = windower = Windower(p)
        m.submodules.columns = columns = Columns(p)
        m.submodules.accumulator = accumulator = Accumulator(p)
        m.submodules.solver = solver = Solver(p)
        m.submodules.chi_squared = chi_squared = ChiSquared(p)
        m.submodules.reporter = reporter = Reporter(p)
        m.submodules.tail_level = tail_level = TailLevel(p)
        m.submodules.rounder = rounder = Rounder(p)
        summaries = add_fifo(m, "summaries", chi_squared.summaries.payload.shape(), IN_FLIGHT)
        scales = add_fifo(m, "scales", chi_squared.scales.payload.shape(), IN_FLIGHT)
        # The accumulator is free again while the solver's first cell still divides.
        systems = add_fifo(m, "systems", solver.i.payload.shape(), WAITING_ELEMENTS)
        solutions = add_fifo(m, "solutions", solver.o.payload.shape(), WAITING_ELEMENTS)
        # The reporter takes none of a window's unknowns before the χ² test has sent them all.
        unknowns = add_fifo(m, "unknowns", chi_squared.unknowns.payload.shape(), max(p.columns, 16))
        for producer, consumer in [
            (wiring.flipped(self.samples), trigger.i),
            (trigger.o, delay.i),
            (delay.o, whitener.i),
            (whitener.o, windower.i),
            (windower.windows, columns.windows),
            (windower.sums, columns.sums),
            (columns.bins, accumulator.bins),
            (columns.summaries, summaries.i),
            (summaries.o, chi_squared.summaries),
            (accumulator.scales, scales.i),
            (scales.o, chi_squared.scales),
            (accumulator.elements, systems.i),
            (systems.o, solver.i),
            (solver.o, solutions.i),
            (solutions.o, chi_squared.elements),
            (accumulator.terms, chi_squared.terms),
            (chi_squared.unknowns, unknowns.i),
            (unknowns.o, reporter.unknowns),
            (chi_squared.verdicts, reporter.verdicts),
            (reporter.fitted, columns.fitted),
            (reporter.reports, tail_level.i),
            (tail_level.o, rounder.i),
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
        blocks = (trigger, whitener, windower, columns, reporter, tail_level)
        for block in (*blocks, chi_squared):
            m.d.comb += [block.config.payload.eq(write), block.config.valid.eq(writing)]
            self.readbacks.append(block.readback)
        m.d.comb += self.idle.eq(Cat(block.idle for block in (*blocks, delay, rounder)).all())
        m.d.comb += self.crowded.eq(windower.crowded)
        m.d.comb += self.fitting.eq(
            windower.windows.valid | ~(columns.idle & reporter.idle & tail_level.idle & rounder.idle)
        )
        return with_readback(m, self)
