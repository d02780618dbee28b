"""Pipelines that take an item a cycle, and the FIFOs between them."""

from collections.abc import Sequence
from typing import NamedTuple

from amaranth.hdl import Cat, Module, Signal, Value
from amaranth.lib import data, fifo, stream, wiring

from .arithmetic import data_reg, wire


class Stage:
    """One stage of a pipeline: a `valid` bit, and values that are read by name, as `stage["channel"]`.

    A stage has only the values that were named when it was made, or added by `has`. All the stages of a pipeline move
    together, in the cycles in which `advance` is high. The constructor makes the entrance, which has no registers.
    """

    def __init__(self, m: Module, pipeline: str, advance: Value, valid: Value, **values: Value) -> None:
        self.advance, self.valid = advance, valid
        self._m, self._pipeline, self._depth, self._values = m, pipeline, 0, values

    def __getitem__(self, name: str) -> Value:
        if name not in self._values:
            raise KeyError(
                f"stage {self._depth} of {self._pipeline!r} has no {name!r}, only {', '.join(self.names)}; "
                "if an earlier stage has it, name it in the `carry` of each stage since"
            )
        return self._values[name]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._values)

    def then(self, carry: Sequence[str] = (), valid: Value | None = None, **computed: Value) -> "Stage":
        """Add the next stage. It has a register for each `computed` value, and for each of this stage's in `carry`.

        It is valid a step after this stage, or after `valid` if that is given.
        """
        m, prefix = self._m, f"{self._pipeline}_{self._depth + 1}"
        inputs = {name: self[name] for name in carry} | computed
        registers = {name: data_reg(Value.cast(value).shape(), f"{prefix}_{name}") for name, value in inputs.items()}
        stage = Stage(m, self._pipeline, self.advance, Signal(name=f"{prefix}_valid"), **registers)
        stage._depth = self._depth + 1
        with m.If(self.advance):
            m.d.sync += stage.valid.eq(self.valid if valid is None else valid)
            m.d.sync += [registers[name].eq(value) for name, value in inputs.items()]
        return stage

    def has(self, **values: Value) -> None:
        """Add values that are ready in this stage without a register of their own, such as a memory's output."""
        for name, value in values.items():
            self._values[name] = wire(self._m, Value.cast(value), f"{self._pipeline}_{self._depth}_{name}_now")

    def send(self, port: stream.Interface) -> None:
        """Drive a stream from this stage, which must have a value for each field of the payload."""
        self._m.d.comb += port.valid.eq(self.valid)
        self._m.d.comb += [target.eq(self[name]) for name, target in fields(port.payload).items()]


def fields(view: data.View) -> dict[str, Value]:
    """A payload's fields by name, with `break`, which is a Python keyword, renamed `restart`."""
    return {"restart" if name == "break" else name: view[name] for name, _ in view.shape()}


def busy_with(channel: Value, stages: Sequence[Stage]) -> Value:
    """Whether one of the stages holds a sample of this channel, whose state is then not yet saved."""
    return Cat(stage.valid & (stage["channel"] == channel) for stage in stages).any()


class Fifo(NamedTuple):
    """The streams into and out of a FIFO, and how many payloads it holds. `i.ready` comes from registers."""

    i: stream.Interface
    o: stream.Interface
    level: Value


def add_fifo(m: Module, name: str, shape: data.Layout, depth: int) -> Fifo:
    kind = fifo.SyncFIFOBuffered if depth > 16 else fifo.SyncFIFO
    m.submodules[name] = held = kind(width=shape.size, depth=depth)
    into, out = (stream.Signature(shape).create(path=(name, side)) for side in ("in", "out"))
    m.d.comb += [held.w_data.eq(into.payload), held.w_en.eq(into.valid), into.ready.eq(held.w_rdy)]
    m.d.comb += [out.payload.eq(held.r_data), out.valid.eq(held.r_rdy), held.r_en.eq(out.ready)]
    return Fifo(wiring.flipped(into), out, held.level)


def inlet(m: Module, port: stream.Interface) -> stream.Interface:
    """Put a block's input behind a FIFO of two, so that its `ready` depends on nothing in the block."""
    into, out, _ = add_fifo(m, "inlet", port.payload.shape(), 2)
    wiring.connect(m, wiring.flipped(port), into)
    return out
