"""The stages of the lineariser that follow the resting level. `model.fixed.frontend.resting_level` has the rule."""

from collections.abc import Sequence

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
from ..lib.beats import Beats
from ..lib.pipeline import Stage


def follow_rest(m: Module, p: Parameters, beats: Beats, now: Stage, carry: Sequence[str]) -> Stage:
    """Add three stages after `now`, whose sample is `raw`. The last has `rest`, and a new `restart` and `clipped`.

    The stages also pass on `raw` and whatever is in `carry`. The averages start afresh with a sample that `begins`, and
    change no mark of a channel that does not `use` them.
    """
    early, late = beats.read("resting", now)
    passed = (*carry, "raw", "begins", "restart", "clipped")
    configured = now.then(passed, **early)
    averaged = configured.then((*passed, "rest", "rest_reach"), **late, **_average(p, beats, now, configured))
    return _follow(m, p, beats, configured, averaged, (*carry, "raw"))


def _average(p: Parameters, beats: Beats, before: Stage, now: Stage) -> dict[str, Value]:
    """Sum the sample into its block. Return whether that ends a `steady` one, with its `step` from the `earlier`."""
    mean_bits = p.level_bits + p.mean_fraction
    layout = {
        "total": p.level_bits + LONGEST_BLOCK,
        "count": LONGEST_BLOCK,
        "mean": mean_bits,  # Of the last block.
        "calm": range(STEADY_STEPS + 1),  # The blocks in the latest run whose steps are all small.
    }
    store = beats.store("blocks", before, now, (), layout)
    cleared = {name: Mux(now["restart"], 0, store.state[name]) for name in ("total", "count", "calm")}
    old = beats.settling("block", **cleared, mean=store.state.mean)
    final = Cat(bit < now["rest_block"] for bit in range(LONGEST_BLOCK))
    summed = old.then(total=(old["total"] + now["raw"])[: layout["total"]], ends=old["count"] == final)
    divided = summed.then(mean=(summed["total"].shift_left(p.mean_fraction) >> now["rest_block"])[:mean_bits])
    stepped = divided.then(step=divided["mean"] - old["mean"])
    small = beats.settled(stepped.then(small=magnitude(stepped["step"]) <= now["rest_step"]))["small"]

    ends, was_steady = summed["ends"], old["calm"] == STEADY_STEPS
    updated = {
        "total": Mux(ends, 0, summed["total"]),
        "count": Mux(ends, 0, old["count"] + 1),
        "mean": Mux(ends, divided["mean"], old["mean"]),
        "calm": Mux(ends, Mux(small, old["calm"] + ~was_steady, 1), old["calm"]),
    }
    beats.save(store, updated)
    # Only a small step is used, so it needs no more bits than its limit and a sign.
    step = stepped["step"][: len(now["rest_step"]) + 1].as_signed()
    found = {"ends": ends, "has_earlier": old["calm"].any(), "steady": ends & small & was_steady}
    return found | {"step": step, "earlier": old["mean"]}


def _follow(m: Module, p: Parameters, beats: Beats, before: Stage, now: Stage, carry: Sequence[str]) -> Stage:
    """Move the averages towards where a steady sensor is heading, or find that the level has jumped."""
    finer = p.slow_fraction - p.mean_fraction
    fast_bits, slow_bits = p.level_bits + p.mean_fraction, p.level_bits + p.slow_fraction
    layout = {
        "fast": fast_bits,
        "slow": slow_bits,
        "doubts": range(MOST_DOUBTS + 1),
        "plateau": range(MOST_PLATEAU + 1),
    }
    store = beats.store("averages", before, now, (), layout)
    start = Cat(Const(1 << p.mean_fraction - 1, p.mean_fraction), now["rest"])
    old = beats.settling(
        "rest",
        fast=store.state.fast,
        slow=store.state.slow,
        doubts=Mux(now["begins"], 1, store.state.doubts),
        plateau=Mux(now["begins"], 0, store.state.plateau),
        fall=now["step"] * now["rest_reach"],
    )
    coarse = p.mean_fraction + HIGH_BITS
    estimated = old.then(
        estimate=Mux(now["begins"], start, (now["earlier"] + old["fall"].shift_right(p.reach_fraction))[:fast_bits]),
        lag=old["fast"].shift_left(finer) - old["slow"],
        above=now["earlier"][coarse:] - old["fast"][coarse:],
    )
    estimate, lag = estimated["estimate"], estimated["lag"]
    missed = estimated.then(
        miss=estimate - old["fast"],
        behind=magnitude(lag.shift_right(finer)) > now["rest_slack"],
        high=now["has_earlier"] & (estimated["above"] > HIGH_STEPS),
    )
    judged = missed.then(near=magnitude(missed["miss"]) <= now["rest_jump"].shift_left(p.mean_fraction))
    follows = wire(m, now["steady"] & judged["near"], "follows")
    far, high = wire(m, now["steady"] & ~judged["near"], "far"), missed["high"]
    slow_move = Mux(missed["behind"], lag.shift_right(CATCH_UP_SHIFT), lag.shift_right(SLOW_SHIFT))
    # An average that stays has 0 added to it, since clearing a register takes no LUT and choosing the old value would.
    moves = beats.settled(
        judged.then(
            fast=Mux(follows, missed["miss"].shift_right(FAST_SHIFT), 0),
            slow=Mux(follows, slow_move, 0),
            jumps=far & Mux(high, old["plateau"] == MOST_PLATEAU, old["doubts"] == MOST_DOUBTS),
        )
    )
    jumps = moves["jumps"]

    def chosen(name: str, afresh: Value) -> Value:
        moved = (old[name] + moves[name])[: len(afresh)]
        return wire(m, Mux(jumps | now["begins"], afresh, moved), f"next_{name}")

    slow = chosen("slow", estimate.shift_left(finer))
    doubts = wire(m, Mux(follows | jumps, 0, old["doubts"] + (far & ~high))[: len(old["doubts"])], "next_doubts")
    counted = (old["plateau"] + far)[: len(old["plateau"])]  # A jump takes this round to 0.
    plateau = wire(m, Mux(now["ends"] & now["has_earlier"] & ~high, 0, counted), "next_plateau")
    beats.save(store, {"fast": chosen("fast", estimate), "slow": slow, "doubts": doubts, "plateau": plateau})
    return now.then(
        carry,
        rest=slow[p.slow_fraction :],
        restart=now["restart"] | jumps & now["use"],
        clipped=now["clipped"] | Cat(doubts, plateau).any() & now["use"],
    )
