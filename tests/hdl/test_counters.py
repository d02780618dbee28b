from amaranth.hdl import Fragment
from amaranth.lib.memory import Memory
from amaranth.sim import Simulator

from multipulse.hdl.io.counters import Counters
from multipulse.model import Parameters


def test_counters_roll_over_each_by_itself_and_make_no_channel_look_greedy():
    counters = Counters(Parameters(channels=2))
    design = Fragment.get(counters, None)
    stores = [design.find_subfragment(name).find_subfragment("states") for name in ("by_sample_0", "by_event_0")]
    memories = [next(origin for origin in store.origins if isinstance(origin, Memory)) for store in stores]
    seen = []

    async def bench(context):
        await context.tick().repeat(4)
        for memory in memories:
            context.set(memory.data[0], 2**memory.shape - 1)
        context.set(counters.activity.payload, {"fire": 1, "live": 1, "skipped": 5})
        context.set(counters.events.payload.flags, 1)
        for port in (counters.activity, counters.activity, counters.events):
            context.set(port.valid, 1)
            await context.tick()
            context.set(port.valid, 0)
            await context.tick().repeat(12)
            counts = context.get(counters.counts[0])
            seen.append([counts[name] for name in ("triggers", "events", "flagged", "lost", "live")])
            assert not context.get(counters.greedy)

    simulator = Simulator(design)
    simulator.add_clock(1e-6)
    simulator.add_testbench(bench)
    simulator.run()
    assert seen == [[0, 2**32 - 1, 2**32 - 1, 4, 0], [1, 2**32 - 1, 2**32 - 1, 9, 1], [1, 0, 0, 9, 1]]
