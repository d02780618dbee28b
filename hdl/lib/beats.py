"""A pipeline that moves once in a *beat* of one cycle or of several, from one description.

With several cycles it is *folded*. Its samples then hold still for a whole beat, so what is worked out from one can
settle through free-running registers, and the many values that only pass through need one register a beat.
"""

from collections.abc import Sequence
from typing import Self

from amaranth.hdl import Const, Module, ShapeLike, Signal, Value
from amaranth.lib import stream

from ...model.spec.registers import LINEARISER_WORDS, tables
from .arithmetic import data_reg, wire
from .block import ConfigurableBlock
from .pipeline import Stage, fields
from .storage import ChannelStore, Table, configured

TABLE_LATENCY = 2


class Step(Stage):
    """A stage that has every value of those before it, and gives registers only to the ones that are asked for.

    If `settles` is not 0, the steps that `then` adds stay with this one's sample, and at most so many can follow.
    """

    settles = 0
    moves = False
    """Whether it holds the sample before that of the step before it."""

    def __getitem__(self, name: str) -> Value:
        if name not in self._values and self._before is not None:
            earlier = self._before[name]
            self._values[name] = self._register(name, earlier) if self.moves else earlier
        return super().__getitem__(name)

    def _register(self, name: str, value: Value) -> Signal:
        held = data_reg(Value.cast(value).shape(), f"{self._pipeline}_{self.depth}_{name}")
        with self._m.If(self.advance):
            self._m.d.sync += held.eq(value)
        return held

    def _following(self, advance: Value, valid: Value) -> Self:
        step = type(self)(self._m, self._pipeline, advance, valid)
        step.depth, step._before, step.settles = self.depth + 1, self, self.settles
        return step

    def moved(self, advance: Value, **computed: Value) -> Self:
        """Add a step that takes over this one's sample whenever `advance` is high."""
        step = self._following(advance, Signal(name=f"{self._pipeline}_{self.depth + 1}_valid"))
        step.moves = True
        with self._m.If(advance):
            self._m.d.sync += step.valid.eq(self.valid)
        step._values |= {name: step._register(name, value) for name, value in computed.items()}
        return step

    def then(self, carry: Sequence[str] = (), valid: Value | None = None, **computed: Value) -> Self:
        if valid is not None:
            raise ValueError(f"every step of {self._pipeline!r} is valid after the one before")
        if not self.settles:
            return self.moved(self.advance, **computed)
        if self.settles == 1:
            raise ValueError(f"step {self.depth + 1} of {self._pipeline!r} does not settle within a beat")
        step = self._following(Const(1), self.valid)
        step.settles -= 1
        step._values |= {name: step._register(name, value) for name, value in computed.items()}
        return step

    def then_unless(self, skipped: bool, carry: Sequence[str] = (), **computed: Value) -> Self:
        if not skipped:
            return self.then(**computed)
        step = self._following(self.advance, self.valid)
        step.has(**computed)
        return step

    def back(self, moves: int) -> "Step":
        """Return the step at which this one's sample was so many `moves` ago."""
        if moves == 0:
            return self
        assert isinstance(self._before, Step)
        return self._before.back(moves - self.moves)


class Beats:
    """Counts the `cycles` of each beat in `slot`. A beat ends with `ending`, which waits for the stream `out`.

    `running` is high in each cycle in which `slot` moves on.
    """

    def __init__(self, m: Module, block: ConfigurableBlock, cycles: int, out: stream.Interface) -> None:
        self._m, self._block, self._out = m, block, out
        self.cycles, self.folded = cycles, cycles > 1
        self.slot = Signal(range(cycles), name="slot")
        self._loaded: dict[ChannelStore, Step] = {}
        self._longest_loop = 0
        if not self.folded:
            self.running = self.ending = wire(m, ~out.valid | out.ready, "advance")
            return
        # A beat ends in each cycle of reset. That flushes the stages, whose channels address memories even when idle.
        last = Signal(name="last_slot", init=1)
        self.running = wire(m, ~(last & out.valid), "running")
        self.ending = wire(m, last & ~out.valid, "ending")
        with m.If(self.running):
            m.d.sync += self.slot.eq(self.slot + 1)
            m.d.sync += last.eq(self.slot == cycles - 2)
        with m.If(self.ending):
            m.d.sync += self.slot.eq(0)

    def entrance(self, valid: Value, **values: Value) -> Step:
        return Step(self._m, "beat", self.ending, valid, **values)

    def next(self, last: Step, **computed: Value) -> Step:
        """Return the first step of the next beat."""
        step = last.moved(self.ending, **computed)
        step.settles = self.cycles * self.folded
        return step

    def store(self, name: str, now: Step, settings: Sequence[str], state: dict[str, ShapeLike]) -> ChannelStore:
        """Add a store, and give its settings and state to `now`, which must be the first step of a beat."""
        m, store = self._m, ChannelStore(self._block.parameters, settings, state, sparse=self.folded)
        if settings:
            configured(m, self._block, name, store)
            now.has(**fields(store.settings))
        else:
            m.submodules[name] = store
        m.d.comb += store.load.eq(self.ending)
        m.d.comb += store.channel.eq(now.back(1)["channel"])
        now.has(**fields(store.state))
        self._loaded[store] = now
        return store

    def save(self, store: ChannelStore, last: Step, **changed: Value) -> None:
        """Save each field of a store's state as the beat ends. Unless it is `changed`, it is the `last` step's."""
        m, moves = self._m, len(self.steps(self._loaded[store], last))
        m.d.comb += store.save.eq(self.ending & last.valid)
        m.d.comb += store.save_channel.eq(last["channel"])
        for name, field in fields(store.updated).items():
            m.d.comb += field.eq(changed[name] if name in changed else last[name])
        self._longest_loop = max(self._longest_loop, moves)

    def read(self, table: str, now: Step) -> Step:
        """Return the first step of a beat, which has the words of one of the `LINEARISER_WORDS` tables, or else 0.

        When folded, one word is read in each slot of the beat of `now`. The last two can be used only a beat later.
        """
        widths = LINEARISER_WORDS[table]
        if not self.folded:
            asking = now.back(TABLE_LATENCY)
            for slot, (name, bits) in enumerate(widths.items()):
                now.has(**{name: self.word(table, asking, slot)[:bits]})
            return now
        line = [Stage(self._m, f"{table}_line", self.running, Const(1), word=self.word(table, now, self.slot))]
        for _ in range(self.cycles - 1):
            line.append(line[-1].then(("word",)))
        found: tuple[dict[str, Value], ...] = ({}, {})
        for slot, (name, bits) in enumerate(widths.items()):
            late, age = divmod(self.cycles - 1 - TABLE_LATENCY - slot, self.cycles)
            found[-late][name] = line[age]["word"][:bits]
        step = self.next(now, **found[0])
        step.has(**found[1])
        return step

    def word(self, table: str, asking: Step, slot: Value | int) -> Value:
        """Return a table's word for a sample that has `use`, once `running` has been high `TABLE_LATENCY` times.

        A `slot` that is a number gets a memory of its own.
        """
        m, p, words = self._m, self._block.parameters, tables(self._block.parameters)[table]
        if isinstance(slot, int):
            memory = configured(m, self._block, f"{table}_{slot}", Table(p, words, words.words, slot))
        else:
            memory = configured(m, self._block, table, Table(p, words))
            m.d.comb += memory.index.eq(slot)
        m.d.comb += [
            memory.advance.eq(self.running),
            memory.wanted.eq(asking.valid & asking["use"]),
            memory.channel.eq(asking["channel"]),
        ]
        return memory.word

    def send(self, last: Step, **computed: Value) -> None:
        """Add one more step, which drives the stream `out`."""
        m, out, done = self._m, self._out, self.next(last, **computed)
        m.d.comb += [target.eq(done[name]) for name, target in fields(out.payload).items()]
        with m.If(self.ending):
            m.d.sync += out.valid.eq(last.valid)
        with m.Elif(out.ready):
            m.d.sync += out.valid.eq(0)

    @staticmethod
    def steps(first: Step, last: Step) -> list[Step]:
        """Return the steps after the `first` that each hold a sample of their own, up to the `last`."""
        return [step for step in last.since(first) if isinstance(step, Step) and step.moves]

    @property
    def spacing(self) -> int:
        """The first so many steps must not hold the channel that enters, or it would load a state that is not saved."""
        return 1 if self.folded else self._longest_loop + 2
