"""The parts of a hardened core. `bench/verification/upsets.py` flips bits in a whole one."""

import re
from itertools import combinations

import pytest
from amaranth.hdl import Module, Signal
from amaranth.sim import Simulator

from bench.verification.verilog import split_modules, stored
from multipulse.hdl.export.verilog import processor_verilog
from multipulse.hdl.hardening.secded import check_bits, decode, encode
from multipulse.hdl.hardening.watchdog import Watchdog
from multipulse.model import Parameters

TINY = Parameters(channels=2, pulses=2, cells=1, order=1, template_length=64, steps=4, table_steps=4, rows=32, harden=1)


def simulate(design, bench, clocked=True):
    simulator = Simulator(design)
    if clocked:
        simulator.add_clock(1e-6)
    simulator.add_testbench(bench)
    simulator.run()


@pytest.mark.parametrize("width", [1, 4, 18, 36])
def test_every_single_error_is_corrected_and_every_double_one_detected(width):
    m, word, errors = Module(), Signal(width, init=0x9_5A3C_71E5 % 2**width), Signal(width + check_bits(width))
    outputs = decode(m, encode(word) ^ errors, width)
    corrected, one_wrong, two_wrong = named = [Signal.like(output) for output in outputs]
    m.d.comb += [signal.eq(output) for signal, output in zip(named, outputs, strict=True)]

    async def bench(context):
        for count in range(3):
            for bits in combinations(range(len(errors)), count):
                context.set(errors, sum(1 << bit for bit in bits))
                assert (context.get(one_wrong), context.get(two_wrong)) == (count == 1, count == 2)
                assert count == 2 or context.get(corrected) == word.init

    simulate(m, bench, clocked=False)


def test_the_watchdog_restarts_a_stopped_fit_but_waits_for_blocked_telemetry():
    watchdog = Watchdog(TINY, timeout=50)

    async def bench(context):
        await context.tick().until(~watchdog.restart)
        context.set(watchdog.waiting, 1)
        for excuse in (watchdog.blocked, watchdog.progress):
            context.set(excuse, 1)
            await context.tick().repeat(200)
            context.set(excuse, 0)
        assert context.get(watchdog.counts.restarts) == 0
        await context.tick().repeat(52)
        assert (context.get(watchdog.restart), context.get(watchdog.counts.restarts)) == (1, 1)
        assert context.get(watchdog.orders.clear_state) and not context.get(watchdog.orders.clear_calibration)

    simulate(watchdog, bench)


@pytest.mark.slow
def test_whatever_is_stored_is_one_of_three_copies_or_has_check_bits():
    modules = split_modules(processor_verilog(TINY))
    for name, body in modules.items():
        # A read port's register comes before the decoder.
        allowed = (
            {"copy_0", "copy_1", "copy_2"} if "_voted_" in name else {"coded", *re.findall(r"(\w+) <= coded", body)}
        )
        assert set(stored(body)) <= allowed, name
    assert sum(len(re.findall(r"_voted_(register|data|stage) #", body)) for body in modules.values()) > 500
