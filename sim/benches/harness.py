"""Drives a block's streams with random stalls, and checks what comes out."""

import json
import os
import random
from collections.abc import Mapping, Sequence
from typing import Protocol, TypedDict

from cocotb.handle import LogicObject
from cocotb.triggers import Timer

from ...model.spec.parameters import Parameters

Payload = Mapping[str, int]
"""A payload's values by field. A stream's last payload must have every field. One that another lacks is unchecked."""

_TIMEOUT_CYCLES = 50_000
"""A block that moves no payload for this long is stuck."""
_QUIET_CYCLES = 300
"""How long to watch for surplus output after the last expected payload."""


class Dut(Protocol):
    """The simulated top module, whose ports are its attributes."""

    _name: str

    def __getattr__(self, port: str) -> LogicObject: ...


class Settings(TypedDict):
    """What the runner hands to a bench, as JSON in the environment."""

    parameters: dict[str, int]
    seed: int
    folder: str
    """Where the `replay` bench finds its job. The others get none."""


def bench_settings() -> tuple[Parameters, Settings]:
    settings: Settings = json.loads(os.environ["MULTIPULSE_BENCH"])
    return Parameters(**settings["parameters"]), settings


class _Port:
    """One stream. It stalls in bursts whose density changes, so that FIFOs both fill up and run dry."""

    def __init__(self, dut: Dut, name: str, payloads: Sequence[Payload], chance: random.Random) -> None:
        self.name, self.payloads, self.done = name, payloads, 0
        self.valid, self.ready = getattr(dut, f"{name}_valid"), getattr(dut, f"{name}_ready", None)
        self.fields = {field: getattr(dut, f"{name}_{field}") for field in payloads[-1]}
        self._chance, self._odds, self._stalled = chance, 0.0, 0

    def willing(self) -> bool:
        if self._chance.random() < 0.003:
            self._odds = self._chance.choice([0.0, 0.0, 0.2, 0.7])
            self._stalled = self._chance.choice([0, 0, 0, 0, 30, 400])
        self._stalled = max(self._stalled - 1, 0)
        return not self._stalled and self._chance.random() >= self._odds


class _Source(_Port):
    offering = False

    def drive(self) -> None:
        if self.offering:
            return
        self.offering = self.done < len(self.payloads) and self.willing()
        self.valid.value = self.offering
        for field, handle in self.fields.items() if self.offering else ():
            handle.value = self.payloads[self.done].get(field, 0) % (1 << len(handle))

    def sample(self) -> bool:
        moved = self.offering and (self.ready is None or bool(self.ready.value))
        self.done, self.offering = self.done + moved, self.offering and not moved
        return moved


class _Sink(_Port):
    taking = False
    held = False

    def drive(self) -> None:
        self.taking = self.ready is None or self.willing()
        if self.ready is not None:
            self.ready.value = self.taking

    def sample(self) -> bool:
        if not self.valid.value:
            assert not self.held, f"{self.name} withdrew payload {self.done} while it was stalled"
            return False
        assert self.done < len(self.payloads), f"{self.name} sent more than the model's {self.done} payloads"
        for field, value in self.payloads[self.done].items():
            got, expected = int(self.fields[field].value), value % (1 << len(self.fields[field]))
            assert got == expected, f"{self.name} payload {self.done}: {field} is {got:#x}, the model has {expected:#x}"
        self.held = not self.taking
        self.done += self.taking
        return self.taking


async def _cycle(dut: Dut, ports: Sequence[_Source | _Sink]) -> bool:
    dut.clk.value = 0
    for port in ports:
        port.drive()
    await Timer(5, "ns")
    moved = [port.sample() for port in ports]
    dut.clk.value = 1
    await Timer(5, "ns")
    return any(moved)


async def check_block(
    dut: Dut,
    seed: int,
    channels: int,
    config: Sequence[Payload],
    inputs: Mapping[str, Sequence[Payload]],
    outputs: Mapping[str, Sequence[Payload]],
) -> None:
    """Reset, load `config`, send `inputs`, and require exactly `outputs`, every bit and in order."""
    chance = random.Random(seed)
    assert all(outputs.values()), "the stimulus gives nothing to compare"
    loader = [_Source(dut, "config", config, chance)] if config else []
    sources = [_Source(dut, name, payloads, chance) for name, payloads in inputs.items()]
    sinks = [_Sink(dut, name, payloads, chance) for name, payloads in outputs.items()]
    for source in [*loader, *sources]:
        source.valid.value = 0
    for cycle in range(channels + 20):
        dut.rst.value = cycle < 16
        await _cycle(dut, [])
    for ports in (loader, [*sources, *sinks]):
        waited = 0
        while unfinished := [port for port in ports if port.done < len(port.payloads)]:
            waited = 0 if await _cycle(dut, ports) else waited + 1
            assert waited < _TIMEOUT_CYCLES, "stuck: " + ", ".join(
                f"{p.name} at {p.done} of {len(p.payloads)}" for p in unfinished
            )
        for _ in range(_QUIET_CYCLES):
            await _cycle(dut, ports)
    if hasattr(dut, "idle"):
        assert dut.idle.value, "everything has come out, but the block is not idle"
