"""Flips random bits in a running lane's registers and memories, and compares its packets with an undisturbed run's."""

import re
import subprocess
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from multipulse.ground.files.telemetry import Packets
from multipulse.hdl.export.verilog import TOP, processor_verilog
from multipulse.model import Flag, Parameters, calibrate_channel
from multipulse.model.spec.events import Table, to_fits
from multipulse.sim import Detector
from multipulse.sim.verilator.paced import lane_arguments, lane_input
from multipulse.sim.verilator.toolchain import build_program, cached, design_key, run_program

LANE = Parameters(
    **{"channels": 4, "sample_cycles": 1, "pulses": 2, "cells": 2, "order": 2, "template_length": 128, "steps": 4},
    **{"table_steps": 8, "rows": 64, "delay_length": 16, "trigger_length": 7, "tails": 8},
)
CYCLES = 28
"""A frame."""
WARM, STRUCK, RECOVERED, FRAMES = 200, 400, 850, 1100
"""Upsets fall between the first two of these frames. From the third on, events have to be right again."""


class Variable(NamedTuple):
    name: str
    bits: int
    words: int


def _stored(verilog: str) -> str:
    """Verilator's configuration that opens everything that a clock edge writes, and nothing else."""
    lines = ["`verilator_config"]
    for module, body in re.findall(r"^module (\w+)\((.*?)^endmodule", verilog, re.MULTILINE | re.DOTALL):
        names = set(re.findall(r"(?:^ +|\) |else )(\w+)(?:\[\S+\])? <= ", body, re.MULTILINE))
        lines += [f'public_flat_rw -module "{module}" -var "{name}"' for name in sorted(names)]
    return "\n".join(lines) + "\n"


def delivered(lane: Parameters) -> str:
    def write(folder: Path) -> Path:
        (folder / "lane.v").write_text(processor_verilog(lane))
        return folder / "lane.v"

    return cached("lane.v", design_key(lane), write).read_text()


class Rig:
    """A lane in which every channel has 0.16 pulses per decay time, at a clock that leaves the fit little rest."""

    def __init__(self, harden: int, folder: Path, *options: str, units: tuple[str, ...] = ()) -> None:
        self.lane, self.folder = replace(LANE, harden=harden), folder
        verilog, settings = delivered(self.lane), folder.absolute() / f"stored-{harden}.vlt"
        settings.write_text(_stored(verilog))
        self.program = build_program(
            *(TOP, design_key(self.lane, settings.read_text()), lambda: verilog, Path(__file__).with_suffix(".cpp")),
            *(str(settings), *options),
            units=("verilated_dpi", *units),
        )
        listed = subprocess.run([self.program], capture_output=True, text=True, check=True).stdout.splitlines()
        self.variables = [Variable(name, int(bits), int(words)) for name, bits, words in map(str.split, listed)]
        detector = Detector(sample_period=8e-6, decay_time=80e-6, rise_time=20e-6, lines=((3000.0, 1), (2000.0, 1)))
        pulses, noise = detector.observe(200_000, 300).recording, detector.noise(100_000)
        calibrations = [calibrate_channel(pulses, noise, order=2, trigger_length=5)] * LANE.channels
        samples = [detector.observe(FRAMES, 2000, 1, n, spacing=12).recording.samples for n in range(LANE.channels)]
        self._input = list(lane_input(np.array(samples), calibrations, self.lane))
        ((hung, self.undisturbed),) = self.run([[]])
        assert not hung and not self.undisturbed.housekeeping["lost"].any()

    def run(self, plan: list[list[tuple[int, int, int, int]]]) -> Iterator[tuple[bool, Packets]]:
        """For each list of flips (cycle, variable, word, bit): whether the lane hung, and what it sent."""
        flips = self.folder / f"flips-{self.lane.harden}"
        flips.write_text("\n".join(" ".join(map(str, [len(run), *np.ravel(run)])) for run in plan))
        arguments = [*lane_arguments(self.lane, LANE.channels, CYCLES), str(WARM), str(flips)]
        output, position = run_program([str(self.program), *arguments], self._input), 0
        for _ in plan:
            length, received = int.from_bytes(output[position + 1 : position + 5], "little"), Packets()
            received.read(output[position + 5 : position + 5 + length])
            yield bool(output[position]), received
            position += 5 + length

    def draw(self, random: np.random.Generator, memories: bool, double: bool = False) -> list[tuple[int, ...]]:
        """An upset of any bit alike. A `double` one also flips the next bit of that word, or a copy of that bit."""
        sizes = np.array([v.bits * v.words * ((v.words > 1) == memories) for v in self.variables])
        index = int(random.choice(len(sizes), p=sizes / sizes.sum()))
        name, bits, words = self.variables[index]
        cycle, word, bit = (int(random.integers(limit)) for limit in ((STRUCK - WARM) * CYCLES, words, bits))
        flips = [(cycle, index, word, bit)]
        if double and ".copy_" in name:
            twin = Variable(f"{name[:-1]}{(int(name[-1]) + 1) % 3}", bits, words)
            flips.append((cycle, self.variables.index(twin), word, bit))
        elif double and bits > 1:
            flips.append((cycle, index, word, (bit + 1) % bits))
        return flips

    def outvoted(self, block: str, bits: tuple[int, ...]) -> list[list[tuple[int, ...]]]:
        """Runs in which those bits flip in two copies of the state of a block of the core."""
        body = delivered(self.lane).partition(f"module {TOP}_lane_core_{block}(")[2].partition("endmodule")[0]
        values = dict(re.findall(r"assign (\w+) = (.*);", body))
        copies = values[values["fsm_state"].split(" | ")[1]].split(" & ")
        chosen = [i for i, v in enumerate(self.variables) if v.name.rpartition(".")[2] in copies]
        return [[(cycle, index, 0, bit) for index in chosen for bit in bits] for cycle in range(500, 2500, 200)]

    def outcomes(self, hung: bool, received: Packets) -> set[str]:
        books, expected, found = received.housekeeping[-LANE.channels :], self.undisturbed.words, received.words
        same = found.keys() == expected.keys() and all(np.array_equal(found[n], expected[n]) for n in expected)
        marks = {"hung": hung, "events changed": not same, "restarted": books["restarts"].any()}
        marks["counted"] = books["corrected"].any() or books["uncorrected"].any() or marks["restarted"]
        marks["flagged as upset"] = any((words["flags"] & Flag.UPSET).any() for words in found.values())
        wrong, behind = not found.keys() <= expected.keys(), hung
        for channel, words in expected.items():
            good, ours = to_fits(words), to_fits(found.get(channel, words[:0]))
            if marks["restarted"]:
                # Sample numbers begin again, and the books say how many samples ago.
                skipped = FRAMES + 1 - int(books["live"][channel] + books["lost"][channel])
                later = np.cumsum(ours["position"] != np.resize(good["position"], len(ours))) > 0
                ours["position"] += skipped * (later & ~_among(ours, good))
            wrong |= not _among(ours[ours["flags"] == 0], good).all()
            behind |= not _among(
                good[(good["flags"] == 0) & (good["position"] > RECOVERED)], ours[ours["flags"] == 0]
            ).all()
        marks |= {"unflagged wrong event": wrong, "not recovered": behind}
        return {name for name, mark in marks.items() if mark}


def _among(events: Table, others: Table) -> np.ndarray:
    """For each event, whether one of the others is within 2 samples and 6 σ."""
    near = np.abs(events["position"][:, None] - others["position"]) < 2
    sigma = np.minimum(events["sigma"][:, None], others["sigma"])
    return (near & (np.abs(events["height"][:, None] - others["height"]) < 6 * sigma)).any(axis=1)


def campaign(rig: Rig, upsets: int, together: int = 1, double: bool = False) -> Counter[str]:
    """Half of the upsets are in registers and half in memories, `together` in each run. Counts runs."""
    total: Counter[str] = Counter()
    for memories in (False, True):
        random = np.random.default_rng([memories, double])
        plan = [
            [flip for _ in range(together) for flip in rig.draw(random, memories, double)]
            for _ in range(upsets // 2 // together)
        ]
        counts: Counter[str] = Counter()
        for flips, result in zip(plan, rig.run(plan), strict=True):
            outcomes = rig.outcomes(*result)
            counts.update(outcomes)
            if rig.lane.harden and outcomes & {"not recovered", "unflagged wrong event"}:
                print("   ", sorted(outcomes), sorted({rig.variables[flip[1]].name for flip in flips}))
        bits = sum(v.bits * v.words for v in rig.variables if (v.words > 1) == memories)
        where = f"{bits} bits of {'memory' if memories else 'register'}"
        print(
            f"  {len(plan)} runs of {together} {'double' if double else 'single'} in {where}: {dict(counts)}",
            flush=True,
        )
        total += counts
    return total


def measure(folder: Path) -> bool:
    """Whether the hardened lane always recovered from single upsets."""
    plain, hardened = Rig(0, folder), Rig(1, folder)
    print(f"Plain, with {sum(map(len, plain.undisturbed.words.values()))} events a run")
    campaign(plain, 3000)
    print("Hardened")
    single = campaign(hardened, 10_000, together=20)
    campaign(hardened, 200, double=True)
    # The first has no such state, and stops. The second goes on, but out of step with its queue.
    jammed: dict[str, Counter[str]] = {}
    for block, bits in (("accumulator", (2, 3)), ("reporter", (4,))):
        plan = hardened.outvoted(block, bits)
        jammed[block] = Counter(name for result in hardened.run(plan) for name in hardened.outcomes(*result))
        print(f"  {len(plan)} runs with the {block}'s state outvoted: {dict(jammed[block])}")
    stopped = jammed["accumulator"]
    return not single["not recovered"] and stopped["restarted"] > 0 and not stopped["hung"]
