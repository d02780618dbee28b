"""One bench for each block and one for the whole core: the model's inputs go in, and its outputs must come out."""

import json
import os
from typing import Any

import cocotb

from ...model.spec.parameters import Parameters
from .expected import Expected
from .harness import check_block


async def _bench(dut: Any, inputs: dict[str, str], outputs: dict[str, str]) -> None:
    """`inputs` and `outputs` map the block's ports to the model's streams."""
    settings = json.loads(os.environ["MULTIPULSE_BENCH"])
    parameters, seed = Parameters(**settings["parameters"]), settings["seed"]
    expected = Expected(parameters, seed)
    if "solutions" in outputs.values():
        expected.add_hard_systems(seed)
    await check_block(
        dut,
        seed,
        parameters.channels,
        expected.streams["config"] if hasattr(dut, "config_valid") else [],
        {port: expected.streams[stream] for port, stream in inputs.items()},
        {port: expected.streams[stream] for port, stream in outputs.items()},
    )


@cocotb.test()
async def trigger(dut: Any) -> None:
    await _bench(dut, {"i": "samples"}, {"o": "marked", "activity": "activity"})


@cocotb.test()
async def delay(dut: Any) -> None:
    await _bench(dut, {"i": "marked"}, {"o": "delayed"})


@cocotb.test()
async def whitener(dut: Any) -> None:
    await _bench(dut, {"i": "delayed"}, {"o": "whitened"})


@cocotb.test()
async def windower(dut: Any) -> None:
    await _bench(dut, {"i": "whitened"}, {"windows": "windows", "sums": "sums"})


@cocotb.test()
async def columns(dut: Any) -> None:
    inputs = {"windows": "windows", "sums": "sums", "fitted": "fitted"}
    await _bench(dut, inputs, {"rows": "rows", "summaries": "summaries"})


@cocotb.test()
async def accumulator(dut: Any) -> None:
    await _bench(dut, {"rows": "rows"}, {"terms": "terms", "scales": "scales", "elements": "systems"})


@cocotb.test()
async def solver(dut: Any) -> None:
    await _bench(dut, {"i": "systems"}, {"o": "solutions"})


@cocotb.test()
async def judge(dut: Any) -> None:
    inputs = {"terms": "terms", "summaries": "summaries", "scales": "scales", "elements": "solutions"}
    await _bench(dut, inputs, {"unknowns": "unknowns", "verdicts": "verdicts"})


@cocotb.test()
async def reporter(dut: Any) -> None:
    inputs = {"verdicts": "verdicts", "unknowns": "unknowns"}
    await _bench(dut, inputs, {"fitted": "fitted", "reports": "reports"})


@cocotb.test()
async def prior(dut: Any) -> None:
    await _bench(dut, {"i": "reports"}, {"o": "measured"})


@cocotb.test()
async def rounder(dut: Any) -> None:
    await _bench(dut, {"i": "measured"}, {"o": "events"})


@cocotb.test()
async def core(dut: Any) -> None:
    await _bench(dut, {"samples": "samples"}, {"events": "events"})
