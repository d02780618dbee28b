"""The stages of the lineariser that follow the resting level. `model.fixed.frontend.resting_level` has the rule."""

from amaranth.hdl import Cat, Const, Module, Mux, Value

from ...model.spec.constants import (
    CATCH_UP_SHIFT,
    FAST_SHIFT,
    HIGH_BITS,
    HIGH_STEPS,
    LONGEST_BLOCK,
    MOST_DOUBTS,
    MOST_PLATEAU,
    SLOW_SHIFT,
    STEADY_STEPS,
)
from ...model.spec.parameters import Parameters
from ..lib.arithmetic import magnitude, wire
from ..lib.beats import Beats, Step


def follow_rest(m: Module, p: Parameters, beats: Beats, now: Step) -> Step:
    """Add steps after `now`, whose sample is `raw`. The last has `rest`, and a new `restart` and `clipped`.

    The averages start afresh with a sample that `begins`, and change no mark of a channel that does not `use` them.
    """
    return _follow(m, p, beats, _average(p, beats, beats.read("resting", now)))


def _average(p: Parameters, beats: Beats, now: Step) -> Step:
    """Sum the sample into its block. Find whether that ends a `steady` one, with its `step` from the `earlier`."""
    mean_bits = p.level_bits + p.mean_fraction
    layout = {
        "total": p.level_bits + LONGEST_BLOCK,  # Scaled to that of the longest block.
        "count": LONGEST_BLOCK,
        "mean": mean_bits,  # Of the last block.
        "calm": range(STEADY_STEPS + 1),  # The blocks in the latest run whose steps are all small.
    }
    store = beats.store("blocks", now, (), layout)
    cleared = {name: Mux(now["restart"], 0, now[name]) for name in ("total", "count", "calm")}
    # A multiplier scales each sample, which spares a shifter for the mean.
    scale = Cat(now["rest_block"] == LONGEST_BLOCK - bit for bit in range(LONGEST_BLOCK + 1))
    old = now.then_unless(p.shallow, **cleared, earlier=now["mean"], scale=scale)
    scaled = old.then(scaled=(old["raw"] * old["scale"])[: layout["total"]])
    final = Cat(bit < scaled["rest_block"] for bit in range(LONGEST_BLOCK))
    total = (scaled["total"] + scaled["scaled"])[: layout["total"]]
    summed = scaled.then_unless(p.shallow, total=total, ends=scaled["count"] == final)
    summed.has(mean=summed["total"][LONGEST_BLOCK - p.mean_fraction :])
    stepped = summed.then(step=summed["mean"] - summed["earlier"])
    last = stepped.then_unless(p.shallow, small=magnitude(stepped["step"]) <= stepped["rest_step"])

    ends, was_steady = last["ends"], last["calm"] == STEADY_STEPS
    beats.save(
        store,
        last,
        total=Mux(ends, 0, last["total"]),
        count=Mux(ends, 0, last["count"] + 1),
        mean=Mux(ends, last["mean"], last["earlier"]),
        calm=Mux(ends, Mux(last["small"], last["calm"] + ~was_steady, 1), last["calm"]),
    )
    return beats.next(
        last,
        has_earlier=last["calm"].any(),
        steady=ends & last["small"] & was_steady,
        # Only a small step is used, so it needs no more bits than its limit and a sign.
        step=last["step"][: len(stepped["rest_step"]) + 1].as_signed(),
    )


def _follow(m: Module, p: Parameters, beats: Beats, now: Step) -> Step:
    """Move the averages towards where a steady sensor is heading, or find that the level has jumped."""
    finer = p.slow_fraction - p.mean_fraction
    fast_bits, slow_bits = p.level_bits + p.mean_fraction, p.level_bits + p.slow_fraction
    layout = {
        "fast": fast_bits,
        "slow": slow_bits,
        "doubts": range(MOST_DOUBTS + 1),
        "plateau": range(MOST_PLATEAU + 1),
    }
    store = beats.store("averages", now, (), layout)
    old = now.then(
        fast=now["fast"],
        slow=now["slow"],
        doubts=Mux(now["begins"], 1, now["doubts"]),
        plateau=Mux(now["begins"], 0, now["plateau"]),
        fall=now["step"] * now["rest_reach"],
    )
    start = Cat(Const(1 << p.mean_fraction - 1, p.mean_fraction), old["rest"])
    coarse = p.mean_fraction + HIGH_BITS
    estimated = old.then_unless(
        p.shallow,
        estimate=Mux(old["begins"], start, (old["earlier"] + old["fall"].shift_right(p.reach_fraction))[:fast_bits]),
        lag=old["fast"].shift_left(finer) - old["slow"],
        above=old["earlier"][coarse:] - old["fast"][coarse:],
    )
    missed = estimated.then(
        miss=estimated["estimate"] - estimated["fast"],
        behind=magnitude(estimated["lag"].shift_right(finer)) > estimated["rest_slack"],
        high=estimated["has_earlier"] & (estimated["above"] > HIGH_STEPS),
    )
    near = magnitude(missed["miss"]) <= missed["rest_jump"].shift_left(p.mean_fraction)
    judged = missed.then_unless(p.shallow, near=near)
    judged.has(follows=judged["steady"] & judged["near"], far=judged["steady"] & ~judged["near"])
    slow_move = Mux(judged["behind"], judged["lag"].shift_right(CATCH_UP_SHIFT), judged["lag"].shift_right(SLOW_SHIFT))
    # An average that stays has 0 added to it, since clearing a register takes no LUT and choosing the old value would.
    last = judged.then(
        fast_move=Mux(judged["follows"], judged["miss"].shift_right(FAST_SHIFT), 0),
        slow_move=Mux(judged["follows"], slow_move, 0),
        jumps=judged["far"] & Mux(judged["high"], judged["plateau"] == MOST_PLATEAU, judged["doubts"] == MOST_DOUBTS),
    )
    jumps, far, high = last["jumps"], last["far"], last["high"]

    def chosen(name: str, afresh: Value) -> Value:
        moved = (last[name] + last[f"{name}_move"])[: len(afresh)]
        return wire(m, Mux(jumps | last["begins"], afresh, moved), f"next_{name}")

    slow = chosen("slow", last["estimate"].shift_left(finer))
    doubted = (last["doubts"] + (far & ~high))[: len(last["doubts"])]
    doubts = wire(m, Mux(last["follows"] | jumps, 0, doubted), "next_doubts")
    counted = (last["plateau"] + far)[: len(last["plateau"])]  # A jump takes this round to 0.
    plateau = wire(m, Mux(last["ends"] & last["has_earlier"] & ~high, 0, counted), "next_plateau")
    beats.save(store, last, fast=chosen("fast", last["estimate"]), slow=slow, doubts=doubts, plateau=plateau)
    return beats.next(
        last,
        rest=slow[p.slow_fraction :],
        restart=last["restart"] | jumps & last["use"],
        clipped=last["clipped"] | Cat(doubts, plateau).any() & last["use"],
    )
