"""Settings that share one port between a block and the bus."""

import numpy as np
import pytest
from amaranth.sim import Simulator

from multipulse.hdl.frontend.trigger import Trigger
from multipulse.hdl.frontend.windower import Windower
from multipulse.hdl.lib.block import READ_CYCLES
from multipulse.model import Parameters
from multipulse.model.spec.registers import settings

SMALL = Parameters(channels=16, pulses=2, template_length=256, rows=32, trigger_length=7, delay_length=8)


@pytest.mark.parametrize(("kind", "pressure"), [(Trigger, 0), (Trigger, 0.5), (Trigger, 1), (Windower, 0)])
def test_settings_read_back_in_time_while_samples_stream_or_stall(kind, pressure):
    names = ("blank", "threshold", "faint_quiet") if kind is Trigger else ("reach", "guard")
    block, random = kind(SMALL), np.random.default_rng(0)
    words = {(n, settings(SMALL)[name].address): int(random.integers(1, 256)) for n in range(4) for name in names}

    async def stream(context):
        context.set(block.i.valid, 1)
        async for _, _, taken in context.tick().sample(block.i.ready):
            if taken:
                context.set(block.i.payload.channel, int(random.integers(SMALL.channels)))
            if kind is Trigger:
                context.set(block.o.ready, random.random() >= pressure)

    async def bus(context):
        for (channel, address), data in words.items():
            context.set(block.config.payload, {"channel": channel, "address": address, "data": data})
            context.set(block.config.valid, 1)
            await context.tick()
        context.set(block.config.valid, 0)
        for (channel, address), data in [*words.items()] * 3:
            context.set(block.config.payload, {"channel": channel, "address": address})
            await context.tick().repeat(READ_CYCLES - 2)  # The core adds a register on each side.
            assert context.get(block.readback) == data

    simulator = Simulator(block)
    simulator.add_clock(1e-6)
    simulator.add_process(stream)
    simulator.add_testbench(bus)
    simulator.run()
