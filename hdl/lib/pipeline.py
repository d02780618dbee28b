"""Pipelines that take an item a cycle, and the queues between them."""

from collections.abc import Sequence
from typing import Any

from amaranth.hdl import Cat, Module, Signal, Value
from amaranth.lib import fifo, stream, wiring

from .arithmetic import datum, wire


class Pipeline:
    """Stages that all move in the cycles in which `advance` is high. `finish` adds their registers to the module."""

    def __init__(self, m: Module, name: str, advance: Any) -> None:
        self.m, self.name, self.advance = m, name, advance
        self.moves: list[Any] = []

    def start(self, valid: Any, **values: Any) -> Any:
        return Stage(self, None, {"valid": valid, **values})

    def finish(self) -> None:
        with self.m.If(self.advance):
            self.m.d.sync += self.moves


class Stage:
    """Named values, as attributes. One that only an earlier stage has is carried here through registers."""

    def __init__(self, pipeline: Pipeline, before: "Stage | None", values: dict[str, Any]) -> None:
        self._pipeline, self.before, self._values = pipeline, before, values
        self._depth: int = 0 if before is None else before._depth + 1

    def __getattr__(self, name: str) -> Any:
        if name not in self._values:
            if self.before is None:
                raise AttributeError(name)
            self._register(name, getattr(self.before, name))
        return self._values[name]

    def _register(self, name: str, value: Any) -> None:
        label, value = f"{self._pipeline.name}_{self._depth}_{name}", Value.cast(value)
        self._values[name] = Signal(name=label) if name == "valid" else datum(value.shape(), label)
        self._pipeline.moves.append(self._values[name].eq(value))

    def then(self, **values: Any) -> Any:
        """The next stage, with these values in registers."""
        stage = Stage(self._pipeline, self, {})
        for name, value in values.items():
            stage._register(name, value)
        return stage

    def has(self, **values: Any) -> Any:
        """Add values that are ready in this stage, such as a memory's output."""
        for name, value in values.items():
            self._values[name] = wire(
                self._pipeline.m, Value.cast(value), f"{self._pipeline.name}_{self._depth}_{name}_now"
            )
        return self


def fields(view: Any) -> dict[str, Any]:
    """A payload's fields by name, with `break`, which Python keeps for itself, as `restart`."""
    return {"restart" if name == "break" else name: view[name] for name, _ in view.shape()}


def busy_with(channel: Any, stages: Sequence[Any]) -> Any:
    """Whether one of the stages holds a sample of this channel, whose state is then not yet saved."""
    return Cat(stage.valid & (stage.channel == channel) for stage in stages).any()


def queue(m: Module, name: str, shape: Any, depth: int) -> tuple[Any, Any, Any]:
    """Add a queue. Returns the stream into it, whose `ready` comes from registers, the stream out, and its level."""
    kind = fifo.SyncFIFOBuffered if depth > 16 else fifo.SyncFIFO
    m.submodules[name] = held = kind(width=shape.size, depth=depth)
    into, out = (stream.Signature(shape).create(path=(name, side)) for side in ("in", "out"))
    m.d.comb += [held.w_data.eq(into.payload), held.w_en.eq(into.valid), into.ready.eq(held.w_rdy)]
    m.d.comb += [out.payload.eq(held.r_data), out.valid.eq(held.r_rdy), held.r_en.eq(out.ready)]
    return wiring.flipped(into), out, held.level


def inlet(m: Module, port: Any) -> Any:
    """A block's input behind a queue of two, so that its `ready` depends on nothing in the block."""
    into, out, _ = queue(m, "inlet", port.payload.shape(), 2)
    wiring.connect(m, wiring.flipped(port), into)
    return out


def send(pipeline: Pipeline, stage: Any, port: Any) -> None:
    """Drive a stream from a stage that has a value for each of its fields."""
    pipeline.m.d.comb += port.valid.eq(stage.valid)
    pipeline.m.d.comb += [target.eq(getattr(stage, name)) for name, target in fields(port.payload).items()]
