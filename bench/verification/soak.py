"""The Verilog against the model for 10⁹ clock cycles, through rollovers of the sample counter: 45 minutes."""

from bench.evidence.results import Result, Run
from bench.hardware.paced import PACED_SOURCES, sustain
from multipulse.model import Parameters

from .agreement import agreement

SOURCES = (*PACED_SOURCES, "bench/verification/agreement.py")

LANE = Parameters(
    channels=64,
    pulses=2,
    cells=1,
    accumulators=1,
    interpolators=1,
    order=2,
    template_length=256,
    steps=4,
    table_steps=4,
    rows=64,
    tails=8,
    delay_length=16,
    trigger_length=7,
    time_bits=20,
)
PERIOD, DECAY, RATE, CLOCK = 8e-6, 150e-6, 300, 37.5e6


def measure(run: Run) -> Result:
    cycles = 1e6 if run.quick else 1.001e9
    outcome = sustain(LANE, PERIOD, DECAY, RATE, CLOCK, int(cycles / CLOCK * RATE * LANE.channels))
    claims = outcome.claims()
    if not run.quick:
        claims["The sample counter rolls over three times."] = outcome.frames >> LANE.time_bits >= 3
    return Result(
        "The soak runs a lane of 64 simulated channels in Verilator for 10⁹ clock cycles, behind an ADC that does not "
        "wait. Its sample counter has the least width, 20 bits, so that it rolls over three times.",
        claims,
        agreement({"Soak": (outcome.events, outcome.equal)}),
    )
