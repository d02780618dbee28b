"""Pipelines that take an item a cycle."""

from collections.abc import Sequence
from typing import Self

from amaranth.hdl import Cat, Module, Signal, Value
from amaranth.lib import data, stream

from ...model.spec.parameters import Parameters
from .arithmetic import data_reg, wire


class Stage:
    """One stage of a pipeline: a `valid` bit, and values that are read by name, as `stage["channel"]`.

    A stage has only the values that were named when it was made, or added by `has`. All the stages of a pipeline move
    together, in the cycles in which `advance` is high. The constructor makes the entrance, which has no registers.
    """

    rests = False
    """Whether a stage keeps its values when no item comes."""

    def __init__(self, m: Module, /, pipeline: str, advance: Value, valid: Value, **values: Value) -> None:
        self.advance, self.valid = advance, valid
        self._m, self._pipeline, self.depth, self._values = m, pipeline, 0, values
        self._before: Stage | None = None

    def __getitem__(self, name: str) -> Value:
        if name not in self._values:
            raise KeyError(
                f"stage {self.depth} of {self._pipeline!r} has no {name!r}, only {', '.join(self.names)}; "
                "if an earlier stage has it, name it in the `carry` of each stage since"
            )
        return self._values[name]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._values)

    def then(self, carry: Sequence[str] = (), valid: Value | None = None, **computed: Value) -> Self:
        """Add the next stage. It has a register for each `computed` value, and for each of this stage's in `carry`.

        It is valid a step after this stage, or after `valid` if that is given.
        """
        m, prefix = self._m, f"{self._pipeline}_{self.depth + 1}"
        inputs = {name: self[name] for name in carry} | computed
        registers = {name: data_reg(Value.cast(value).shape(), f"{prefix}_{name}") for name, value in inputs.items()}
        stage = type(self)(m, self._pipeline, self.advance, Signal(name=f"{prefix}_valid"), **registers)
        stage.depth, stage._before = self.depth + 1, self
        valid = self.valid if valid is None else valid
        with m.If(self.advance):
            m.d.sync += stage.valid.eq(valid)
        # An entrance's `valid` comes late in the cycle, and has no time to reach so many enables.
        with m.If(wire(m, self.advance & valid, f"{prefix}_loads") if self.rests and self.depth else self.advance):
            m.d.sync += [registers[name].eq(value) for name, value in inputs.items()]
        return stage

    def then_unless(self, skipped: bool, carry: Sequence[str] = (), **computed: Value) -> Self:
        """Add a stage that only shortens a path. If it is `skipped`, its values are wires in this stage's cycle."""
        if not skipped:
            return self.then(carry, **computed)
        stage = type(self)(self._m, self._pipeline, self.advance, self.valid, **{name: self[name] for name in carry})
        stage.depth, stage._before = self.depth, self
        stage.has(**computed)
        return stage

    def since(self, earlier: "Stage") -> list["Stage"]:
        """The stages that follow an `earlier` one, up to and with this one."""
        return [] if self is earlier or self._before is None else [*self._before.since(earlier), self]

    def branch(self, pipeline: str, valid: Value) -> "Stage":
        """The entrance of another pipeline, which takes this stage's values when it is also `valid`."""
        stage = type(self)(self._m, pipeline, self.advance, self.valid & valid, **self._values)
        stage.depth = self.depth
        return stage

    def has(self, **values: Value) -> None:
        """Add values that are ready in this stage without a register of their own, such as a memory's output."""
        for name, value in values.items():
            self._values[name] = wire(self._m, Value.cast(value), f"{self._pipeline}_{self.depth}_{name}_now")

    def send(self, port: stream.Interface) -> None:
        """Drive a stream from this stage, which must have a value for each field of the payload."""
        self._m.d.comb += port.valid.eq(self.valid)
        self._m.d.comb += [target.eq(self[name]) for name, target in fields(port.payload).items()]


class _RestingStage(Stage):
    rests = True


def entrance(m: Module, parameters: Parameters, /, name: str, advance: Value, valid: Value, **values: Value) -> Stage:
    """Start a pipeline whose stages load only valid items, so that their values mean nothing without `valid`.

    Idle stages then do not toggle, and take less time to simulate. A hardened core's always load, to flush upsets out.
    """
    return (Stage if parameters.harden else _RestingStage)(m, name, advance, valid, **values)


def fields(view: data.View) -> dict[str, Value]:
    """A payload's fields by name, with `break`, which is a Python keyword, renamed `restart`."""
    return {"restart" if name == "break" else name: view[name] for name, _ in view.shape()}


def busy_with(m: Module, head: stream.Interface, stages: Sequence[Stage]) -> Value:
    """Whether one of the stages holds a sample of the channel at `head`, whose state is then not yet saved."""
    return wire(m, Cat(s.valid & (s["channel"] == head.payload.channel) for s in stages).any(), "busy_with")
