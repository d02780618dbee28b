"""The `rtl` engine: whole recordings through the generated Verilog, in Verilator."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...hdl.core import Core
from ...hdl.export.verilog import to_verilog
from ...hdl.lib.payloads import Payloads
from ...model.engines.streaming import feed, words_to_events
from ...model.fixed.io.image import Image
from ...model.spec.calibration import ChannelCalibration
from ...model.spec.events import WORDS, Table, extended
from ...model.spec.parameters import Parameters
from ...model.spec.stream import Advance, Block, Ints, Recording
from .toolchain import build_program, cached, design_key, run_program

TOP = "multipulse_core"
_DRIVER = Path(__file__).with_name("driver.cpp")
_FRAMES = 4096
_SOCKET = "socket"
_USED = ("clk", "rst", "idle", "config_", "events_")
_USED += tuple(f"samples_{name}" for name in ("channel", "sample", "break", "valid", "ready"))
"""How the names start of the ports that the driver uses."""


@dataclass(frozen=True)
class RtlRun:
    """The result of running recordings through the Verilog."""

    events: list[Table]
    """One table for each recording."""
    cycles: int
    """Clock cycles from reset to idle, with samples offered as fast as the core took them."""


def verilog_file(parameters: Parameters) -> Path:
    """Return the file of the core's Verilog that the engine simulates, from the cache if it was generated before."""

    def build(scratch: Path) -> Path:
        (scratch / "core.v").write_text(to_verilog(Core(parameters), TOP))
        return scratch / "core.v"

    return cached(f"{TOP}.v", design_key(parameters), build)


def build_driver(parameters: Parameters) -> Path:
    """Return the simulation program, from the cache if it was built before."""
    parameters = replace(parameters, flight=0)  # What a flight core adds changes no event.
    key = design_key(parameters, _USED)
    return build_program(_SOCKET, key, lambda: _in_socket(verilog_file(parameters).read_text()), _DRIVER)


def _in_socket(core: str) -> str:
    """Add a module round the core's Verilog that has only the ports in use. Verilator then leaves out the read-back."""
    header = core.partition(f"module {TOP} (\n")[2].partition("\n);")[0]
    ports = {line.split()[-1]: line for line in header.split(",\n")}
    used = [name for name in ports if name.startswith(_USED)]
    tied = [f".{name}(0)" for name, line in ports.items() if name not in used and "input" in line.split()]
    declared, joined = ", ".join(ports[name] for name in used), ", ".join([*(f".{n}({n})" for n in used), *tied])
    return f"{core}\nmodule {_SOCKET} ({declared});\n  {TOP} core ({joined});\nendmodule\n"


def fit_rtl(
    channels: Sequence[tuple[Recording, ChannelCalibration]],
    parameters: Parameters | None = None,
    *,
    advance: Advance | None = None,
) -> RtlRun:
    """Load the calibrations into one core, and interleave the recordings through it, sample by sample."""
    parameters = replace(parameters or Parameters(), flight=0).lane.grown_for([cal for _, cal in channels])
    images = [Image.of(calibration, parameters) for _, calibration in channels]
    commands = _commands(channels, images, parameters, advance)
    raw = np.frombuffer(run_program([str(build_driver(parameters))], commands), np.int64)

    layout, fields = Payloads(parameters).event, extended(WORDS, parameters.extras)
    ports = raw[:-1].reshape(-1, 1 + len(fields.descr))
    words = np.zeros(len(ports), fields)
    for name, column in zip(fields.names or (), ports.T[1:], strict=True):
        # The driver writes every port as unsigned, so the signed ones need their sign extended.
        sign = 1 << (layout[name].width - 1) if getattr(layout[name].shape, "signed", False) else 0
        words[name] = (column ^ sign) - sign
    events = [words_to_events(words[ports[:, 0] == slot], r, parameters) for slot, (r, _) in enumerate(channels)]
    return RtlRun(events, int(raw[-1]))


def _commands(
    channels: Sequence[tuple[Recording, ChannelCalibration]],
    images: Sequence[Image],
    parameters: Parameters,
    advance: Advance | None,
) -> Iterator[bytes]:
    """Yield the driver's input: the writes that load each calibration, then the samples. See `driver.cpp`."""
    for slot, image in enumerate(images):
        writes = np.array(image.writes(parameters), np.uint64)
        writes[:, 0] |= np.uint64(1 << 63 | slot << 48)
        yield writes.tobytes()
    streams = [_frames(feed(*channel, advance), slot) for slot, channel in enumerate(channels)]
    while chunks := [chunk for stream in streams if (chunk := next(stream, None)) is not None]:
        frames = np.full((_FRAMES, len(chunks)), -1, np.int64)
        for column, chunk in enumerate(chunks):
            frames[: len(chunk), column] = chunk
        yield frames[frames >= 0].tobytes()


def _frames(blocks: Iterator[Block], slot: int) -> Iterator[Ints]:
    """Yield one channel's sample commands, `_FRAMES` at a time."""
    waiting = np.zeros(0, np.int64)
    for block in blocks:
        for start in range(0, len(block.samples), _FRAMES):
            samples, breaks = (part[start : start + _FRAMES].astype(np.int64) for part in (block.samples, block.breaks))
            waiting = np.concatenate([waiting, slot << 48 | breaks << 16 | samples & 0xFFFF])
            if len(waiting) >= _FRAMES:
                yield waiting[:_FRAMES]
                waiting = waiting[_FRAMES:]
    yield waiting
