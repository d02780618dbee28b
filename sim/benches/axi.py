"""The processor's ports, driven by cocotbext-axi with random stalls."""

import logging
import random
from collections.abc import Iterable, Sequence
from typing import Protocol

import cocotb
from cocotb.clock import Clock
from cocotb.triggers import ClockCycles, Timer, with_timeout
from cocotbext.axi import AxiLiteBus, AxiLiteMaster, AxiStreamBus, AxiStreamFrame, AxiStreamSink, AxiStreamSource

from ...model.spec import packets, registers
from ...model.spec.parameters import Parameters
from .harness import Dut

PERIOD_NS = 10
OKAY, SLAVE_ERROR = 0, 2
_TIMEOUT_NS = 200_000 * PERIOD_NS
_FRAME = 256


class _Pausable(Protocol):
    """The end of an AXI channel, as cocotbext-axi drives it."""

    pause: bool


class Host:
    """What a user's design does: configure, send samples, and take packets."""

    def __init__(self, dut: Dut, parameters: Parameters, seed: int) -> None:
        logging.getLogger(f"cocotb.{dut._name}").setLevel(logging.WARNING)
        self.dut, self.map, self._chance = dut, registers.register_map(parameters), random.Random(seed)
        self.packets: list[bytes] = []
        self.link_blocked = False

    async def start(self) -> None:
        dut = self.dut
        Clock(dut.clk, PERIOD_NS, "ns", impl="gpi").start()
        self.adc_clock = Clock(dut.adc_clk, 7, "ns", impl="gpi", period_high=3)
        self.adc_clock.start()
        dut.rst.value = 1
        for name in ("adc_", "s_axis_t", "s_axil_aw", "s_axil_w", "s_axil_ar"):
            getattr(dut, f"{name}valid").value = 0
        await ClockCycles(dut.clk, 16)
        self.bus = AxiLiteMaster(AxiLiteBus.from_prefix(dut, "s_axil"), dut.clk)
        self.source = AxiStreamSource(AxiStreamBus.from_prefix(dut, "s_axis"), dut.clk, byte_size=16)
        self.sink = AxiStreamSink(AxiStreamBus.from_prefix(dut, "m_axis"), dut.clk)
        writes, reads = self.bus.write_if, self.bus.read_if
        ends = [writes.aw_channel, writes.w_channel, writes.b_channel, reads.ar_channel, reads.r_channel]
        cocotb.start_soon(self._stall([self.source, self.sink, *ends]))
        dut.rst.value = 0

    async def _stall(self, ends: Sequence[_Pausable]) -> None:
        while True:
            for end in ends:
                end.pause = self._chance.random() < 0.15 or (self.link_blocked and end is self.sink)
            await Timer(self._chance.choice([1, 2, 5, 20, 100]) * PERIOD_NS, "ns")

    async def write(self, where: str | int, value: int, size: int = 4) -> int:
        """Write to a named register or a byte address, and return the response."""
        address = 4 * self.map[where].address if isinstance(where, str) else where
        return (await with_timeout(self.bus.write(address, value.to_bytes(size, "little")), _TIMEOUT_NS, "ns")).resp

    async def read(self, where: str | int, response: int = OKAY) -> int:
        address = 4 * self.map[where].address if isinstance(where, str) else where
        result = await with_timeout(self.bus.read(address, 4), _TIMEOUT_NS, "ns")
        assert result.resp == response, f"reading {address:#x} got the response {result.resp}"
        return int.from_bytes(result.data, "little")

    async def load(self, writes: Iterable[Sequence[int]]) -> None:
        for address, value in writes:
            assert await self.write(address, value) == OKAY, f"writing {address:#x} was refused"

    async def send(self, samples: Sequence[Sequence[int]]) -> None:
        """Send samples on `s_axis`. Each is its channel, its value, and whether it follows a break."""
        for start in range(0, len(samples), _FRAME):
            channels, values, breaks = zip(*samples[start : start + _FRAME], strict=True)
            await self.source.send(AxiStreamFrame([v & 0xFFFF for v in values], tid=list(channels), tuser=list(breaks)))
            await with_timeout(self.source.wait(), _TIMEOUT_NS, "ns")

    async def finish(self) -> None:
        """Flush out the remaining events, ask for a round of housekeeping, and collect all the packets."""
        for command in ("flush", "send_housekeeping"):
            await self.write(command, 1)
            for _ in range(2000):
                if await self.read("idle"):
                    break
                await self.write("flush", 1)
                await Timer(300 * PERIOD_NS, "ns")
            else:
                raise AssertionError("the processor never became idle")
        while not self.sink.empty():
            self.packets.append(bytes(self.sink.recv_nowait().tdata))

    def of_kind(self, kind: int) -> list[bytes]:
        """The packets of one kind, once their headers and CRCs are checked."""
        chosen = [packet for packet in self.packets if packets.unpack(packets.HEADER, packet)["kind"] == kind]
        for count, packet in enumerate(chosen):
            header = packets.unpack(packets.HEADER, packet)
            assert packets.crc(packet) == 0, "a packet's CRC is wrong"
            assert (header["sequence_count"], header["data_length"]) == (count, len(packet) - 7), "a header is wrong"
        return chosen

    def events(self, channel: int) -> list[tuple[int, ...]]:
        sent = [packet for kind in packets.EVENT_KINDS for packet in self.of_kind(kind)]
        return [words for packet in sent for slot, words in packets.events_in(packet) if slot == channel]

    def housekeeping(self, channel: int) -> dict[str, int]:
        """A channel's counters, from its last housekeeping packet."""
        start = packets.size(packets.HEADER)
        reports = [packets.unpack(packets.HOUSEKEEPING, p[start:]) for p in self.of_kind(packets.HOUSEKEEPING_KIND)]
        return [report for report in reports if report["channel"] == channel][-1]
