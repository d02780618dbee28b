"""The AXI4-Lite slave. `model.spec.registers` has the map."""

from dataclasses import replace
from functools import reduce
from operator import or_

from amaranth.hdl import Cat, Module, Mux, Signal, Value
from amaranth.lib import data, stream, wiring
from amaranth.lib.wiring import In, Out

from ...model.spec import registers
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import below, delayed
from ..lib.block import READ_CYCLES, Block, source
from ..lib.memory import set_flag
from ..lib.payloads import Payloads
from ..lib.pipeline import fields

_SLAVE_ERROR = 2
_PENDING_BITS = 12
"""All the FIFOs together hold far fewer pulses than these bits count."""

AXI_LITE = wiring.Signature(
    {
        **{
            f"a{side}{name}": member
            for side in "wr"
            for name, member in (("addr", Out(registers.ADDRESS_BITS + 2)), ("valid", Out(1)), ("ready", In(1)))
        },
        **{"wdata": Out(32), "wstrb": Out(4), "wvalid": Out(1), "wready": In(1)},
        **{"bresp": In(2), "bvalid": In(1), "bready": Out(1)},
        **{"rdata": In(32), "rresp": In(2), "rvalid": In(1), "rready": Out(1)},
    }
)
"""The AXI4-Lite signals, with their directions as the master sees them."""


def _shared(parameters: Parameters) -> dict[str, registers.Register]:
    """The registers below the calibration. `start` holds nothing, since a write to it goes to `enable`."""
    found = registers.controls(parameters) | registers.counters()
    return {name: replace(r, access="r") if name == "start" else r for name, r in found.items()}


class Bus(Block):
    """Serves one `axi` transfer at a time, reads and writes in turn, in about 12 cycles whatever the core is doing.

    It holds the shared registers on `controls`, where a field of access "w" is high for one cycle. It reaches the
    calibration through `config` and `readback`, and `calibrating` covers the cycles in which the core's memories see an
    access. `counts`, `upsets` and `idle` supply the read-only registers. `enabled` has a bit for each channel.

    These get SLVERR and change nothing: a write of less than a word, to a read-only register, of a channel number that
    the core lacks, or to the calibration of a channel that is enabled or still has pulses to report; and any access to
    an unused address below the calibration.
    """

    axi: wiring.PureInterface
    controls: data.View
    config: stream.Interface
    readback: Signal
    counts: data.View
    upsets: data.View
    idle: Signal
    calibrating: Signal
    enabled: Signal

    def __init__(self, parameters: Parameters) -> None:
        payloads = Payloads(parameters)
        writable = {name: r.bits for name, r in _shared(parameters).items() if "w" in r.access}
        resets = {name: registers.controls(parameters)[name].reset for name in writable}
        ports = {
            "axi": In(AXI_LITE),
            "controls": Out(data.StructLayout(writable), init=resets),
            "config": source(payloads.write),
            "readback": In(registers.DATA_BITS),
            "counts": In(payloads.counts),
            "upsets": In(payloads.upsets),
            "idle": In(1),
            "calibrating": Out(1),
            "enabled": Out(parameters.channels),
        }
        super().__init__(parameters, ports)

    def elaborate(self, platform: object) -> Module:
        m, p, axi, request = Module(), self.parameters, self.axi, self.config.payload
        writing = Signal()
        whole = Signal()
        refused = Signal()
        drained = Signal()
        enabled = self.enabled
        left = Signal(range(READ_CYCLES + 1))
        shared = _shared(p)
        m.d.comb += [
            request.channel.eq(self.controls.channel),
            axi.bresp.eq(refused * _SLAVE_ERROR),
            axi.rresp.eq(axi.bresp),
        ]
        m.d.sync += [self.controls[name].eq(0) for name, register in shared.items() if register.access == "w"]
        m.d.sync += drained.eq(self.counts.triggers[:_PENDING_BITS] == self.counts.events[:_PENDING_BITS])

        # The address holds while a word is looked up, so it is decoded a cycle ahead of its use.
        addresses = {name: r.address for name, r in (shared | {"enable": registers.settings(p)["enable"]}).items()}
        at = {name: delayed(m, request.address == address, f"at_{name}") for name, address in addresses.items()}
        calibration = delayed(m, ~below(request.address, registers.FIRST_SETTING), "at_calibration")
        known = delayed(m, Cat(at.values()).any(), "known")
        words = self._words(shared)
        word = delayed(m, reduce(or_, (Mux(at[name], words[name], 0) for name in shared)), "word")
        may_write = delayed(
            m, self._may_write(shared, at, calibration & ~enabled.bit_select(request.channel, 1) & drained), "may_write"
        )

        with m.FSM() as fsm:
            with m.State("wait"):
                can_write = axi.awvalid & axi.wvalid
                with m.If(self.config.ready & (can_write | axi.arvalid)):
                    m.d.sync += writing.eq(can_write & ~(axi.arvalid & writing))
                    m.next = "accept"
            with m.State("accept"):
                m.d.sync += [left.eq(READ_CYCLES), refused.eq(0), whole.eq(axi.wstrb.all())]
                with m.If(writing):
                    m.d.comb += [axi.awready.eq(1), axi.wready.eq(1)]
                    m.d.sync += [request.address.eq(axi.awaddr[2:]), request.data.eq(axi.wdata)]
                    if "start" in shared:
                        with m.If(axi.awaddr[2:] == shared["start"].address):
                            m.d.sync += request.address.eq(registers.settings(p)["enable"].address)
                with m.Else():
                    m.d.comb += axi.arready.eq(1)
                    m.d.sync += request.address.eq(axi.araddr[2:])
                m.next = "look up"
            with m.State("look up"):
                m.d.sync += left.eq(left - 1)
                with m.If(left == 0):
                    m.next = "answer"
                    with m.If(~writing):
                        m.d.sync += [axi.rdata.eq(word | self.readback), refused.eq(~calibration & ~known)]
                    with m.Elif(whole & may_write & (self.config.ready | ~calibration)):
                        m.d.comb += self.config.valid.eq(calibration)
                        with m.If(at["enable"]):
                            set_flag(m, "sync", enabled, request.channel, request.data[0])
                        for name, _ in self.controls.shape():
                            with m.If(at[name]):
                                m.d.sync += self.controls[name].eq(request.data)
                    with m.Else():
                        m.d.sync += refused.eq(1)
            with m.State("answer"):
                m.d.comb += [axi.bvalid.eq(writing), axi.rvalid.eq(~writing)]
                with m.If((axi.bvalid & axi.bready) | (axi.rvalid & axi.rready)):
                    m.next = "wait"
        busy = fsm.ongoing("look up") | fsm.ongoing("answer")
        m.d.sync += self.calibrating.eq(busy & ~below(request.address, registers.FIRST_SETTING) & self.config.ready)
        return m

    def _words(self, shared: dict[str, registers.Register]) -> dict[str, Value | int]:
        """What each of the shared registers reads as."""
        fixed = {name: register.reset or 0 for name, register in shared.items()}
        return fixed | fields(self.controls) | fields(self.counts) | fields(self.upsets) | {"idle": self.idle}

    def _may_write(self, shared: dict[str, registers.Register], at: dict[str, Value], at_free_channel: Value) -> Value:
        """Whether the word in hand may be written. `at` says for each register whether the address is its own."""
        exists = below(self.config.payload.data, self.parameters.channels)
        writable = (at[name] & (exists if name == "channel" else 1) for name, r in shared.items() if "w" in r.access)
        return Cat(at_free_channel, at["enable"], *writable).any()
