"""One bench for each block and one for the whole core: the model's inputs go in, and its outputs must come out."""

import cocotb

from .expected import Expected
from .harness import Dut, bench_settings, check_block


async def _bench(dut: Dut, inputs: dict[str, str], outputs: dict[str, str]) -> None:
    """`inputs` and `outputs` map the block's ports to the model's streams."""
    parameters, settings = bench_settings()
    seed = settings["seed"]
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
async def trigger(dut: Dut) -> None:
    await _bench(dut, {"i": "samples"}, {"o": "marked", "activity": "activity"})


@cocotb.test()
async def delay(dut: Dut) -> None:
    await _bench(dut, {"i": "marked"}, {"o": "delayed"})


@cocotb.test()
async def whitener(dut: Dut) -> None:
    await _bench(dut, {"i": "delayed"}, {"o": "whitened"})


@cocotb.test()
async def windower(dut: Dut) -> None:
    await _bench(dut, {"i": "whitened"}, {"windows": "windows", "sums": "sums"})


@cocotb.test()
async def columns(dut: Dut) -> None:
    inputs = {"windows": "windows", "sums": "sums", "fitted": "fitted"}
    await _bench(dut, inputs, {"bins": "bins", "summaries": "summaries"})


@cocotb.test()
async def accumulator(dut: Dut) -> None:
    await _bench(dut, {"bins": "bins"}, {"terms": "terms", "scales": "scales", "elements": "systems"})


@cocotb.test()
async def solver(dut: Dut) -> None:
    await _bench(dut, {"i": "systems"}, {"o": "solutions"})


@cocotb.test(name="judge")
async def chi_squared(dut: Dut) -> None:
    inputs = {"terms": "terms", "summaries": "summaries", "scales": "scales", "elements": "solutions"}
    await _bench(dut, inputs, {"unknowns": "unknowns", "verdicts": "verdicts"})


@cocotb.test()
async def reporter(dut: Dut) -> None:
    inputs = {"verdicts": "verdicts", "unknowns": "unknowns"}
    await _bench(dut, inputs, {"fitted": "fitted", "reports": "reports"})


@cocotb.test(name="prior")
async def tail_level(dut: Dut) -> None:
    await _bench(dut, {"i": "reports"}, {"o": "measured"})


@cocotb.test()
async def rounder(dut: Dut) -> None:
    await _bench(dut, {"i": "measured"}, {"o": "events"})


@cocotb.test()
async def core(dut: Dut) -> None:
    await _bench(dut, {"samples": "samples"}, {"events": "events"})
