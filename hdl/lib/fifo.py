"""The FIFOs between blocks, and the registers at a block's entrance."""

from amaranth.hdl import Module, Mux, Signal, Value
from amaranth.lib import data, stream, wiring
from amaranth.lib.wiring import Out

from ...model.spec.parameters import Parameters
from .arithmetic import data_reg, wire
from .block import Block, sink, source, taken
from .memory import Banks
from .steps import insist


class Fifo(Block):
    """Holds `depth` payloads, and offers each on `o` 3 cycles after it came on `i`. All outputs come from registers.

    With a `slack`, `i` is not a handshake. `i.ready` is then a credit: a pipeline that starts an item only while it is
    high may write that item up to `slack` cycles later, and so never has to stall.

    `level` counts the payloads in the memory, with one just read. `empty` says that none is there or on its way out.
    """

    i: stream.Interface
    o: stream.Interface
    level: Signal
    empty: Signal

    def __init__(self, parameters: Parameters, payload: data.Layout, depth: int, slack: int = 0) -> None:
        if depth < slack + 4:
            raise ValueError(f"a FIFO of {depth} has no room for a slack of {slack}")
        self._depth, self._slack = depth, slack
        ports = {"i": sink(payload), "o": source(payload), "level": Out(range(depth + 1)), "empty": Out(1)}
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, depth = Module(), self._depth
        advance = wire(m, ~self.o.valid | self.o.ready, "advance")
        words = Banks(m, self.parameters, "words", self.o.payload.shape(), depth, advance)
        head = Signal(range(depth))
        tail = Signal(range(depth))
        fetched = Signal()
        was_read = Signal()
        writing = wire(m, self.i.valid if self._slack else taken(self.i), "writing")
        reading = wire(m, advance & words.wanted, "reading")
        m.d.comb += [
            *(words.write.eq(writing), words.write_address.eq(head), words.written.eq(self.i.payload)),
            *(words.address.eq(tail), self.o.payload.eq(words.word)),
            self.empty.eq(~words.wanted & ~fetched & ~self.o.valid),
        ]
        for pointer, moves in ((head, writing), (tail, reading)):
            with m.If(moves):
                m.d.sync += pointer.eq(Mux(pointer == depth - 1, 0, pointer + 1) if depth & depth - 1 else pointer + 1)
        # `level` learns of a read a cycle late, so that the reader's `ready` does not run through its adder.
        several = self.level[2:].any() | self.level[1] & (self.level[0] | ~was_read)
        m.d.sync += [was_read.eq(reading), words.wanted.eq(writing | several | words.wanted & ~advance)]
        with m.If(writing != was_read):
            m.d.sync += self.level.eq(self.level + Mux(writing, 1, -1))
        with m.If(advance):
            m.d.sync += [fetched.eq(words.wanted), self.o.valid.eq(fetched)]
        m.d.sync += self.i.ready.eq(self.level < depth - 1 - self._slack)
        if self.parameters.harden:
            inside = Signal(2)
            m.d.sync += inside.eq(inside + writing - taken(self.o))
            stored = wire(m, (self.level - was_read).as_unsigned()[: len(self.level)], "stored")
            end = wire(m, tail + stored, "end")
            insist(m, platform, "pointers", (stored <= depth) & ((end == head) | (end == head + depth)))
            insist(m, platform, "contents", inside == (stored[:2] + fetched + self.o.valid)[:2])
        return m


def fifo_to(m: Module, block: Block, name: str, depth: int, slack: int = 0) -> Fifo:
    """Add a FIFO that drives the block's output stream `name`."""
    port = getattr(block, name)
    m.submodules[f"{name}_fifo"] = fifo = Fifo(block.parameters, port.payload.shape(), depth, slack)
    wiring.connect(m, fifo.o, wiring.flipped(port))
    return fifo


def inlet(m: Module, parameters: Parameters, port: stream.Interface) -> stream.Interface:
    """Put a block's input behind a register, so that its `ready` depends on nothing in the block.

    One register takes a sample every other cycle. Only a core that takes one in every cycle pays for a second.
    """
    layout = port.payload.shape()
    head, held = stream.Signature(layout).create(path=("head",)), data_reg(layout, "head_held")
    m.d.comb += head.payload.eq(held)
    if parameters.whitener_cycles > 1:
        m.d.comb += port.ready.eq(~head.valid)
        m.d.sync += head.valid.eq(Mux(head.valid, ~head.ready, port.valid))
        with m.If(port.ready):
            m.d.sync += held.eq(port.payload)
        return head
    spare, spare_valid = data_reg(layout, "spare"), Signal(name="spare_valid")
    m.d.comb += port.ready.eq(~spare_valid)
    with m.If(port.ready):
        m.d.sync += [spare.eq(port.payload), spare_valid.eq(port.valid)]
    with m.If(~head.valid | head.ready):
        offered = Mux(spare_valid, Value.cast(spare), Value.cast(port.payload))
        m.d.sync += [held.eq(offered), head.valid.eq(spare_valid | port.valid), spare_valid.eq(0)]
    return head


def in_turns(m: Module, parameters: Parameters, waiting: Value) -> Value:
    """Return when a sample that is `waiting` may load its channel's settings: in every other cycle, if those suffice.

    That keeps a store sparse, even while the sample cannot enter.
    """
    if parameters.whitener_cycles == 1:
        return waiting
    had_turn = Signal(name="had_turn")
    has_turn = wire(m, waiting & ~had_turn, "has_turn")
    m.d.sync += had_turn.eq(has_turn)
    return has_turn
