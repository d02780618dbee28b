"""The files that `generate` writes. The same inputs give the same bytes."""

import hashlib
import json
from dataclasses import asdict
from importlib.metadata import version

from ..model import packets, registers
from ..model.calibration import Calibration
from ..model.demands import Demands
from ..model.image import load_sequence
from ..model.parameters import Parameters
from . import rates
from .intake import intake_depth
from .register_files import c_header, register_page, system_rdl
from .verilog import LINT_WAIVERS, TOP, processor_verilog

_PILE_UP = 0.3
"""Pulses per decay time, at which the manifest gives an event's cost."""


def delivery(
    parameters: Parameters, clock: float, sample_period: float | None, calibration: Calibration | None, demands: Demands
) -> dict[str, str]:
    """Each file's name and text."""
    files, lane = {}, parameters.lane
    for index in range(parameters.lanes if calibration else 0):
        writes = load_sequence(calibration.channels if calibration else (), parameters, index)
        name = "calibration-writes.csv" if parameters.lanes == 1 else f"calibration-writes-lane{index}.csv"
        files[name] = "address,data\n" + "".join(f"{address:#07x},{data:#010x}\n" for address, data in writes)
    cycles = round(rates.event_cost(lane, demands, _PILE_UP).needed)
    files |= {
        f"{TOP}.v": processor_verilog(parameters),
        f"{TOP}.vlt": _waivers(),
        f"{TOP}.rdl": system_rdl(lane),
        f"{TOP}.h": c_header(lane),
        f"{TOP}.core": _fusesoc_core(),
        "registers.md": register_page(lane),
    }
    manifest = {
        "format": "multipulse manifest",
        "version": 1,
        "generator": f"multipulse {version('multipulse')}",
        "top": TOP,
        "register_map_identity": f"{registers.IDENTITY:#x}",
        "telemetry_version": packets.VERSION,
        "parameters": asdict(parameters),
        "clock_mhz": clock / 1e6,
        "sample_period": sample_period,
        "rates": {
            "cycles_per_sample": rates.cycles_per_sample(parameters),
            "samples_per_second": int(parameters.lanes * clock / rates.cycles_per_sample(parameters)),
            "slowest_clock_mhz": sample_period and round(rates.slowest_clock(parameters, sample_period) / 1e6, 3),
            "estimated_cycles_per_event": cycles,
            "estimated_events_per_second": int(parameters.lanes * clock / cycles),
            "telemetry_bytes_per_event": packets.size(packets.event_part(parameters.extras)),
            "adc_queue_samples": intake_depth(lane),
        },
        "latency": {
            "most_samples_until_window_closes": 2 * parameters.template_length + parameters.delay_length,
            "most_cycles_per_window": rates.longest_fit(parameters),
            "default_packet_timeout_cycles": registers.controls(parameters)["packet_timeout"].reset,
        },
        "detector_channels": calibration and [channel.channel for channel in calibration.channels],
        "sha256": {name: hashlib.sha256(text.encode()).hexdigest() for name, text in files.items()},
    }
    return files | {"manifest.json": json.dumps(manifest, indent=1) + "\n"}


def _waivers() -> str:
    rules = (f'\n// {reason}\nlint_off -rule {rule} -file "*{TOP}.v"\n' for rule, reason in LINT_WAIVERS.items())
    return "`verilator_config\n" + "".join(rules)


def _fusesoc_core() -> str:
    return f"""CAPI=2:
name: ::{TOP}:{version("multipulse")}
description: Multi-pulse fitting for microcalorimeters

filesets:
  waivers:
    files: [{TOP}.vlt]
    file_type: vlt
  rtl:
    files: [{TOP}.v]
    file_type: verilogSource

targets:
  default:
    filesets: ["tool_verilator ? (waivers)", rtl]
    toplevel: {TOP}
  lint:
    filesets: [waivers, rtl]
    toplevel: {TOP}
    flow: lint
    flow_options:
      tool: verilator
"""
