"""A whole real file through the AXI ports and through a simulated board's serial link: 15 minutes."""

import numpy as np

from bench.evidence.results import Result, Run
from bench.hardware.paced import PACED_SOURCES, model_words
from bench.support import peer_parser
from bench.support.public_data import real
from multipulse import calibrate, emulate, fit
from multipulse.ground import open_recordings
from multipulse.model import Parameters
from multipulse.sim.benches.runner import replay_over_axi

from .agreement import agreement

SOURCES = (
    *(*PACED_SOURCES, "boards", "sim/benches", "ground/files/samples", "ground/link.py", "api"),
    *("bench/support/peer_parser.py", "bench/verification/agreement.py"),
)

SMALL = Parameters(channels=2, pulses=3)


def measure(run: Run) -> Result:
    data = real("pulses/regress_chan1.ljh")
    calibration = calibrate(data, real("noise/regress_noise_chan1.ljh"))
    if run.quick:
        first_records, data = data.read_bytes()[:12_000], run.folder / data.name
        data.write_bytes(first_records)
    (recording,), (channel,) = open_recordings(data), calibration.channels
    core = SMALL if run.quick else Parameters()

    over_axi, _ = peer_parser.parse(replay_over_axi((recording, channel), core))
    axi_equal = over_axi == model_words(recording, channel, core).tolist()
    with emulate(SMALL) as port:
        over_link = fit(data, calibration, engine="board", port=port)
    link_equal = np.array_equal(over_link, fit(data, calibration, engine="fixed", parameters=SMALL))
    return Result(
        "The real file is `regress_chan1.ljh`. cocotbext-axi streams it through the default core with random stalls, "
        "and ccsdspy parses the packets. It then goes over the serial link of a simulated two-channel board.",
        {
            "The packets from the AXI port hold the bit-accurate model's events.": axi_equal and len(over_axi) > 0,
            "The serial link gives the model's events.": link_equal and len(over_link) > 0,
        },
        agreement(
            {"Real file, AXI": (len(over_axi), axi_equal), "Real file, serial link": (len(over_link), link_equal)}
        ),
    )
