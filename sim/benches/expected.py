"""What the bit-accurate model says passes over every stream of the core."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from ...model.engines.fit import history, reporter
from ...model.engines.fit.accumulator import accumulate
from ...model.engines.fit.chi_squared import find_misfits
from ...model.engines.fit.columns import build_columns
from ...model.engines.fit.rounder import round_event
from ...model.engines.fit.solver import solve
from ...model.engines.fit.tail_level import prior_level
from ...model.engines.fixed import FixedChannel
from ...model.engines.frontend.marks import BREAK, CLIP, PHASE, PULSE, noise_level_of
from ...model.engines.frontend.windower import edges_of, gap_before
from ...model.spec.constants import PHASE_BITS
from ...model.spec.events import WORDS, Flag
from ...model.spec.parameters import Parameters
from ...model.spec.stream import Block, Ints
from .harness import Payload
from .stimulus import example_channel

_CHANNELS = 4
_HEADER = ("start", "length", "carried", "count", "report", "serial", "gap", "age", "origin", "noise_level")
"""The fields of the model's window that the hardware's header has under the same name."""


def _pack(values: Iterable[int], bits: int) -> int:
    return sum(int(value) % (1 << bits) << bits * index for index, value in enumerate(values))


def elements(matrix: Ints, pivots: int, failed: bool | None = None) -> list[Payload]:
    """A matrix's elements, row by row. Where `failed` is given, it is on the last and unchecked on the others."""
    width, values = matrix.shape[1], matrix.ravel().tolist()
    payloads = [
        {"value": value, "row_end": index % width == width - 1, "last": index == len(values) - 1, "pivots": pivots}
        for index, value in enumerate(values)
    ]
    if failed is None:
        return [payload | {"failed": 0} for payload in payloads]
    payloads[-1]["failed"] = failed
    return list(payloads)


class _Channel(FixedChannel):
    def __init__(self, index: int, slot: int, seed: int, parameters: Parameters) -> None:
        calibration, self.block = example_channel(index, seed, parameters)
        super().__init__(calibration, parameters)
        self.slot, self.position = slot, 0


class Expected:
    """`streams` maps each stream's name to its payloads, for a few channels interleaved at random."""

    def __init__(self, parameters: Parameters, seed: int) -> None:
        self.parameters = parameters
        self.streams: defaultdict[str, list[Payload]] = defaultdict(list)
        random = np.random.default_rng(seed)
        slots = [parameters.channels - 1, *random.permutation(parameters.channels - 1)[: _CHANNELS - 1].tolist()]
        channels = [_Channel(index, slot, seed, parameters) for index, slot in enumerate(slots)]
        self._constants = channels[0].constants[0]
        for channel in channels:
            writes = channel.image.writes(parameters)
            self.streams["config"] += [{"channel": channel.slot, "address": a, "data": d} for a, d in writes]
        while channels := [channel for channel in channels if channel.position < len(channel.block.samples)]:
            self._sample(channels[random.integers(len(channels))])

    def _sample(self, channel: _Channel) -> None:
        """Push a channel's next sample through the model's front end, and record what each block passes on."""
        part = slice(channel.position, channel.position + 1)
        skipped = 977 * channel.position * int(channel.block.breaks[channel.position])
        block, slot = Block(channel.block.samples[part], channel.block.breaks[part], skipped), channel.slot
        channel.position += 1
        marked = channel.trigger.push(block)
        delayed = channel.delay.push(marked)
        whitened, streams = channel.whiten(delayed), self.streams
        common, mark = {"channel": slot, "skipped": skipped}, int(marked.marks[0])
        streams["samples"].append(common | {"sample": int(block.samples[0]), "break": int(block.breaks[0]), "shed": 0})
        common["fire"] = mark & PULSE != 0
        streams["activity"].append(common | {"live": 1, "shed": 0})
        held = {"flush": len(whitened) > 1, "delay": channel.image.settings["delay"], "value": int(marked.values[-1])}
        bits = {"break": mark & BREAK, "wrapped": mark & CLIP != 0, "clipped": int(marked.clipped[-1])}
        streams["marked"].append(common | held | bits | self._found(mark))
        _, time, origin = delayed.runs[0].tolist()
        for n, mark in enumerate(delayed.marks.tolist()):
            bits = {"break": mark & BREAK, "onset": mark & PULSE != 0, "clipped": mark & CLIP != 0}
            bits |= {"channel": slot, "time": time + n, "origin": origin, **self._found(mark)}
            streams["delayed"].append(bits | {"level": int(delayed.levels[n])})
            streams["whitened"].append(bits | {"value": int(whitened[n])})
        windows = channel.windower.push(delayed, whitened)
        for window in windows.headers:
            self._window(channel, window, windows.rows)

    def _found(self, mark: int) -> dict[str, int]:
        """The fields in which a mark holds what the trigger found."""
        return {"noise_level": noise_level_of(mark)} | ({"phase": mark >> PHASE} if self.parameters.has_phases else {})

    def _window(self, channel: _Channel, window: np.void, bins: Ints) -> None:
        """Push a closed window through the model's fit, and record what each block passes on."""
        p, streams, c = self.parameters, self.streams, channel.constants[0]
        found = np.empty((p.tails, 2), int)
        header = {name: int(window[name]) for name in _HEADER}
        header |= {
            "channel": channel.slot,
            "bins": int(window["rows"]),
            "offsets": _pack(window["offsets"], p.span_bits),
        }
        header |= {"phases": _pack(window["phases"], PHASE_BITS)} if p.has_phases else {}
        streams["windows"].append(header | {"flags": Flag.CLIPPED * int(window["clipped"])})
        streams["sums"] += [{"total": t, "extra": n - 1} for t, n in bins[window["first"] :][: window["rows"]].tolist()]
        columns, flags = build_columns(
            window, bins, c, channel.basis, channel.step, channel.history, channel.carry, found
        )
        streams["summaries"].append(header | {"flags": flags})
        ends = [0] * (columns.shape[1] - header["bins"]) + edges_of(window, bins)[1:].tolist()
        for index, (*row, data) in enumerate(columns.T.tolist()):
            used = 1 + p.basis_vectors * int(np.sum(window["offsets"][: window["count"]] <= ends[index]))
            common = {"data": data, "used": used, "carried": ends[index] == 0, "last": index == len(ends) - 1}
            streams["bins"].append(common | {"columns": _pack(row, p.table_bits)})
            streams["terms"] += [common | {"value": row[j], "bin_end": j == used - 1} for j in range(used)]
        system, exponents = accumulate(columns, c)
        streams["scales"].append({"exponents": _pack(exponents[:-1], 6), "data": int(exponents[-1])})
        streams["systems"] += elements(system, len(system))
        solution, failed = solve(system, c)
        streams["solutions"] += elements(solution, 0, failed)

        misfits = find_misfits(window, bins, columns, solution, exponents, c)
        flags |= int(Flag.SINGULAR) * failed
        streams["verdicts"].append(header | {"flags": flags, "misfits": misfits})
        for j, line in enumerate(solution[: 1 + p.basis_vectors * header["report"]].tolist()):
            scales = {"exponent": int(exponents[j]), "data": int(exponents[-1])}
            streams["unknowns"].append(scales | {"value": line[0], "inverse": line[1 + j]})

        reports, carry = reporter.report(window, flags, misfits, solution, exponents, c)
        for index, pulse in enumerate(reports):
            place = {"channel": channel.slot, "serial": header["serial"] + index, "gap": gap_before(window, index)}
            event = dict(zip(("arrival", "height", "variance", "baseline", "flags"), pulse.tolist(), strict=False))
            amplitudes, failed = pulse[reporter.AMPLITUDES :], event["flags"] & reporter.FAILURES != 0
            event |= dict(zip(p.extras, amplitudes[2:].tolist(), strict=True))
            tail_level = prior_level(place["serial"], place["gap"], c, channel.levels, channel.history, found)
            words, extras = np.zeros(1, WORDS), np.zeros(len(p.extras), np.int64)
            round_event(pulse, tail_level, c, words[0], extras)
            phase = int(window["phases"][index])
            history.remember(channel.history, place["serial"], place["gap"], failed, phase, amplitudes)
            misfit = misfits >> index & 1
            channel.carry[:] = carry, not (failed or misfit)
            fitted = {"amplitudes": _pack(amplitudes, p.amplitude_bits), "carry": carry, "failed": failed}
            fitted |= {"phase": phase} if p.has_phases else {}
            streams["fitted"].append(place | fitted | {"misfit": misfit, "last": index == len(reports) - 1})
            streams["reports"].append(event | place | {"amplitude": int(amplitudes[0])})
            streams["measured"].append(event | {"channel": channel.slot, "prior_level": tail_level})
            rounded = zip((*(WORDS.names or ()), *p.extras), (*words[0].tolist(), *extras.tolist()), strict=True)
            streams["events"].append({"channel": channel.slot, **dict(rounded)})

    def add_hard_systems(self, seed: int) -> None:
        """Add matrices of every size that no window should give: singular, all zero, and not even positive."""
        p, random = self.parameters, np.random.default_rng(seed)
        for size in range(1, p.columns + 1):
            columns = random.integers(-5000, 5000, (40, size))
            columns[:, -1] = columns[:, 0] + random.integers(0, [1, 60, 400][size % 3], 40)
            with_data = np.vstack([columns.T, random.integers(-100_000, 100_000, 40)]).copy()
            nearly, _ = accumulate(with_data, self._constants)
            wild = random.integers(-(1 << p.solver_bits - 1), 1 << p.solver_bits - 1, nearly.shape)
            for matrix in (nearly, wild * (size % 4 != 0)):
                solution, failed = solve(matrix, self._constants)
                self.streams["systems"] += elements(matrix, size)
                self.streams["solutions"] += elements(solution, 0, failed)
