"""What the bit-accurate model says passes over every stream of the core."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from ...model.accumulator import System, accumulate
from ...model.columns import Columns, Rows
from ...model.events import WORDS, Flag
from ...model.image import Image
from ...model.parameters import Parameters
from ...model.prior import Prior
from ...model.reporter import report
from ...model.rounder import round_event
from ...model.solver import solve
from ...model.stream import Block, Ints
from ...model.trigger import Trigger
from ...model.whitener import FixedWhitener
from ...model.windower import Window, Windower
from .harness import Payload
from .stimulus import example_channel

_CHANNELS = 4


def _pack(values: Iterable[int], bits: int) -> int:
    return sum(int(value) % (1 << bits) << bits * index for index, value in enumerate(values))


def elements(matrix: Ints, pivots: int, failed: bool | None = None) -> list[Payload]:
    """A matrix as it streams. Where `failed` is given, it is on the last element and unspecified on the others."""
    width, values = matrix.shape[1], matrix.ravel().tolist()
    payloads = [
        {"value": value, "row_end": index % width == width - 1, "last": index == len(values) - 1, "pivots": pivots}
        for index, value in enumerate(values)
    ]
    if failed is None:
        return [payload | {"failed": 0} for payload in payloads]
    payloads[-1]["failed"] = failed
    return list(payloads)


class _Channel:
    def __init__(self, index: int, slot: int, seed: int, parameters: Parameters) -> None:
        calibration, self.block = example_channel(index, seed, parameters)
        self.slot, self.position = slot, 0
        self.image = Image.of(calibration, parameters)
        self.trigger, self.whitener = Trigger.of(calibration), FixedWhitener(self.image.taps)
        self.windower = Windower(calibration.window, calibration.trigger.delay, parameters)
        self.columns, self.prior = Columns(self.image, parameters), Prior(self.image, parameters)


class Expected:
    """`streams` maps each stream's name to its payloads, for a few channels interleaved at random."""

    def __init__(self, parameters: Parameters, seed: int) -> None:
        self.parameters = parameters
        self.streams: defaultdict[str, list[Payload]] = defaultdict(list)
        random = np.random.default_rng(seed)
        slots = [parameters.channels - 1, *random.permutation(parameters.channels - 1)[: _CHANNELS - 1].tolist()]
        channels = [_Channel(index, slot, seed, parameters) for index, slot in enumerate(slots)]
        for channel in channels:
            writes = channel.image.writes(parameters)
            self.streams["config"] += [{"channel": channel.slot, "address": a, "data": d} for a, d in writes]
        while channels := [channel for channel in channels if channel.position < len(channel.block.samples)]:
            self._sample(channels[random.integers(len(channels))])

    def _sample(self, channel: _Channel) -> None:
        part = slice(channel.position, channel.position + 1)
        skipped = 977 * channel.position * int(channel.block.breaks[channel.position])
        block, slot = Block(channel.block.samples[part], channel.block.breaks[part], skipped), channel.slot
        channel.position += 1
        marked = channel.trigger.push(block)
        whitened = channel.whitener.push(marked.levels, marked.breaks)
        marks = {"origin": marked.origins, "break": marked.breaks, "fire": marked.fires, "clipped": marked.clipped}
        for name, fields in (
            ("samples", {"sample": block.samples, "break": block.breaks}),
            ("marked", {"level": marked.levels, **marks}),
            ("whitened", {"value": whitened, **marks}),
        ):
            self.streams[name].append(
                {"channel": slot, "skipped": skipped} | {field: int(values[0]) for field, values in fields.items()}
            )
        self.streams["activity"].append({"channel": slot, "fire": int(marked.fires[0]), "live": 1, "skipped": skipped})
        for window in channel.windower.push(marked, whitened):
            self._window(channel, window)

    def _window(self, channel: _Channel, window: Window) -> None:
        p, streams, offsets = self.parameters, self.streams, [onset - window.start for onset in window.onsets]
        header = {
            "channel": channel.slot,
            "start": window.start + window.skipped,
            "length": len(window.samples),
            "offsets": _pack(offsets, p.span_bits),
            "count": len(offsets),
            **{name: getattr(window, name) for name in ("report", "gap", "age", "origin")},
        }
        streams["windows"].append(header | {"flags": Flag.CLIPPED * window.clipped})
        streams["replayed"] += [{"value": value} for value in window.samples.tolist()]
        rows = channel.columns.rows(window)
        streams["summaries"].append(header | {"flags": rows.flags})
        system = self._equations(rows, offsets)
        solution, failed = solve(system.matrix, p)
        streams["solutions"] += elements(solution, 0, failed)
        for pulse in report(window, rows.flags | Flag.SINGULAR * failed, solution, system.exponents, channel.image, p):
            channel.columns.remember(pulse.gap, pulse.amplitudes, pulse.failed)
            amplitudes, amplitude = _pack(pulse.amplitudes, p.amplitude_bits), int(pulse.amplitudes[0])
            streams["fitted"].append({"gap": pulse.gap, "amplitudes": amplitudes, "failed": pulse.failed})
            event = {name: getattr(pulse, name) for name in ("arrival", "height", "variance", "baseline", "flags")}
            event["channel"] = channel.slot
            streams["reports"].append(event | {"gap": pulse.gap, "amplitude": amplitude})
            prior = channel.prior.push(pulse.gap, amplitude)
            streams["measured"].append(event | {"prior_level": prior})
            words = zip(WORDS.names or (), round_event(pulse, prior, p), strict=True)
            streams["events"].append({"channel": channel.slot, **dict(words)})

    def _equations(self, rows: Rows, offsets: list[int]) -> System:
        p = self.parameters
        for time, (columns, data) in enumerate(zip(rows.columns.tolist(), rows.data.tolist(), strict=True)):
            used = 1 + p.basis_vectors * sum(offset <= time for offset in offsets)
            last = time == len(rows.data) - 1
            self.streams["rows"].append(
                {"columns": _pack(columns, p.table_bits), "data": data, "used": used, "last": last}
            )
        system = accumulate(rows.columns, rows.data, p)
        self.streams["scales"].append({"exponents": _pack(system.exponents[:-1], 6), "data": system.exponents[-1]})
        self.streams["systems"] += elements(system.matrix, len(system.matrix))
        return system

    def add_hard_systems(self, seed: int) -> None:
        """Matrices of every size that no window should give: singular, all zero, and not even positive."""
        p, random = self.parameters, np.random.default_rng(seed)
        for size in range(1, p.columns + 1):
            columns = random.integers(-5000, 5000, (40, size))
            columns[:, -1] = columns[:, 0] + random.integers(0, [1, 60, 400][size % 3], 40)
            nearly = accumulate(columns, random.integers(-100_000, 100_000, 40), p).matrix
            wild = random.integers(-(1 << p.solver_bits - 1), 1 << p.solver_bits - 1, nearly.shape)
            for matrix in (nearly, wild * (size % 4 != 0)):
                solution, failed = solve(matrix, p)
                self.streams["systems"] += elements(matrix, size)
                self.streams["solutions"] += elements(solution, 0, failed)
