"""The base classes of all blocks, and their stream ports."""

from typing import TYPE_CHECKING

from amaranth.hdl import ShapeLike, Signal, Value
from amaranth.lib import stream, wiring

from ...model.spec.parameters import Parameters
from ...model.spec.registers import DATA_BITS
from .payloads import Payloads

READ_CYCLES = 8
"""The most cycles from addressing a word of calibration to finding it on the core's `readback` port."""

if TYPE_CHECKING:
    # Amaranth ships no types, and a class with an unknown base may have any attribute. With this base in its place,
    # the type checker refuses a port that the block does not declare.
    class Component:
        signature: wiring.Signature

        def __init__(self, signature: dict[str, wiring.Member]) -> None: ...
else:
    Component = wiring.Component


class Block(Component):
    """A component whose ports depend on the parameters.

    A subclass declares each port as an annotated attribute, and passes its direction and shape to this constructor.
    """

    def __init__(self, parameters: Parameters, ports: dict[str, wiring.Member]) -> None:
        self.parameters = parameters
        super().__init__(ports)


class ConfigurableBlock(Block):
    """A block that holds words of the channels' calibrations.

    `config.valid` writes a word. Valid or not, the word that `config` addresses comes back on `readback` a few cycles
    later. A block that does not hold that word gives 0, so the blocks' answers can be ORed together.
    """

    config: stream.Interface
    readback: Signal

    def __init__(self, parameters: Parameters, ports: dict[str, wiring.Member]) -> None:
        self.readbacks: list[Value] = []
        config = sink(Payloads(parameters).write, always_ready=True)
        super().__init__(parameters, {"config": config, "readback": wiring.Out(DATA_BITS), **ports})


def sink(payload: ShapeLike, *, always_ready: bool = False) -> wiring.Member:
    """A port for a stream that comes into a block."""
    return wiring.In(stream.Signature(payload, always_ready=always_ready))


def source(payload: ShapeLike, *, always_ready: bool = False) -> wiring.Member:
    """A port for a stream that goes out of a block."""
    return wiring.Out(stream.Signature(payload, always_ready=always_ready))


def taken(port: stream.Interface) -> Value:
    """True in the cycle in which a stream transfers its payload."""
    return port.valid & port.ready
